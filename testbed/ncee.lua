-- Names ncee's fields in IEEE 802.15.4 frames. docs/wire-format.md defines them.
-- Use it as: wireshark -X lua_script:ncee.lua air.pcap

local ncee = Proto("ncee", "NCEE")
ncee.prefs.size = Pref.uint("Size of the scheme", 0,
  "symbols, bits or id_bits from network.toml; with 0, payload and field are shown together")

local DIGI_HEADER, ESCAPE, PROBE, BEACON = 2, 5, 6, 7
local KINDS = {[0] = "ncee", "bloom", "list", "plain", "chain", "escape", "probe", "beacon"}
local SEALS = {[0] = "off", "source", "path"}
local SUBTYPES = {[0] = "ask for acks", "ack", "ask for parent", "downlink"}

local f = {
  version = ProtoField.uint8("ncee.version", "Version", base.DEC, nil, 0xE0),
  kind = ProtoField.uint8("ncee.kind", "Kind", base.DEC, KINDS, 0x1C),
  seal = ProtoField.uint8("ncee.seal", "Seal level", base.DEC, SEALS, 0x03),
  network = ProtoField.uint16("ncee.network", "Network tag", base.HEX),
  source = ProtoField.uint8("ncee.source", "Source"),
  seq = ProtoField.uint64("ncee.seq", "Packet id"),
  hops = ProtoField.uint8("ncee.hops", "Hops"),
  source_tag = ProtoField.bytes("ncee.source_tag", "Source tag"),
  path_tag = ProtoField.bytes("ncee.path_tag", "Path tag"),
  payload = ProtoField.bytes("ncee.payload", "Payload"),
  field = ProtoField.bytes("ncee.field", "Provenance field"),
  rest = ProtoField.bytes("ncee.rest", "Payload and provenance field"),
  sender = ProtoField.uint8("ncee.sender", "Sender"),
  round = ProtoField.uint24("ncee.round", "Round"),
  cost = ProtoField.uint16("ncee.cost", "Cost of the route"),
  count = ProtoField.uint8("ncee.count", "Count of beacons"),
  tag = ProtoField.bytes("ncee.tag", "Tag"),
  subtype = ProtoField.uint8("ncee.subtype", "Subtype", base.DEC, SUBTYPES),
  next = ProtoField.uint8("ncee.next", "Offset of the next address"),
  answer = ProtoField.bool("ncee.answer", "Is an answer", 8, nil, 0x80),
  tag_at = ProtoField.uint8("ncee.tag_at", "Offset of the tag", base.DEC, nil, 0x7F),
  route = ProtoField.bytes("ncee.route", "Low half of an address on the route"),
  body = ProtoField.bytes("ncee.body", "Body"),
}
ncee.fields = f

-- How many bytes at the end of a data packet are its field; nil if that takes the preference.
local function field_bytes(kind, hops)
  local size = ncee.prefs.size
  if KINDS[kind] == "chain" then return hops + 3 end
  if size == 0 then return nil end
  local width = 0
  while 2 ^ width <= hops do width = width + 1 end
  local bits = {ncee = size * width, bloom = size, list = size * (hops - 1), plain = 0}
  return math.ceil(bits[KINDS[kind]] / 8)
end

local function dissect(frame, pinfo, root)
  if frame:len() < DIGI_HEADER + 4 or frame(DIGI_HEADER, 1):bitfield(0, 3) ~= 1 then return false end
  local packet = frame(DIGI_HEADER):tvb()
  local tree, lead, at = root:add(ncee, packet()), packet(0, 1), 1
  local kind, seal = lead:bitfield(3, 3), lead:bitfield(6, 2)
  for _, part in ipairs({f.version, f.kind, f.seal}) do tree:add(part, lead) end

  -- Adds the next `size` bytes, or all that are left. A frame that is too short adds nothing.
  local function take(field, size)
    size = size or packet:len() - at
    if size <= 0 or at + size > packet:len() then return 0 end
    tree:add(field, packet(at, size))
    at = at + size
    return size <= 4 and packet(at - size, size):uint() or 0
  end

  local function take_header()
    local source = take(f.source, 1)
    take(f.seq, 5)
    return source, take(f.hops, 1)
  end

  take(f.network, 2)
  local info = KINDS[kind]
  if kind == BEACON then
    local sender, _, cost = take(f.sender, 1), take(f.round, 3), take(f.cost, 2)
    take(f.hops, 1)
    take(f.count, 1)
    take(f.tag)
    local state = cost == 0xFFFF and "no route" or cost >= 0x4000 and "paused" or "cost " .. cost
    info = string.format("beacon of %d, %s", sender, state)
  elseif kind == ESCAPE then
    info = SUBTYPES[take(f.subtype, 1)] or info
    if info == "ack" and packet:len() == at + 7 then take_header() end
    if info == "downlink" and packet:len() >= at + 2 then
      local tag_at = packet(at + 1, 1):bitfield(1, 7)
      take(f.next, 1)
      tree:add(f.answer, packet(at, 1))
      if take(f.tag_at, 1) >= 0x80 then info = "downlink answer" end
      while at + 4 <= math.min(tag_at, packet:len()) do take(f.route, 4) end
      take(f.tag, 8)
    end
  elseif kind ~= PROBE then
    local source, hops = take_header()
    if seal >= 1 then take(f.source_tag, 4) end
    if seal >= 2 then take(f.path_tag, 4) end
    local size = field_bytes(kind, hops)
    if size then take(f.payload, packet:len() - at - size) end
    take(size and f.field or f.rest)
    info = string.format("%s packet of %d, hop %d", info, source, hops)
  end
  take(f.body)
  pinfo.cols.protocol, pinfo.cols.info = "NCEE", info
  return true
end

ncee:register_heuristic("wpan", dissect)
