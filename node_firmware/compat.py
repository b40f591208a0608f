"""Names that differ between a radio and CPython, where the host imports this package."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from hashlib import sha256 as sha256
    from struct import pack as pack
    from struct import pack_into as pack_into
    from struct import unpack_from as unpack_from
else:
    try:
        from uhashlib import sha256
    except ImportError:
        try:
            from hashlib import sha256
        except ImportError:
            sha256 = None  # a radio without it can still run an unsealed NCEE network
    try:
        from ustruct import pack, pack_into, unpack_from
    except ImportError:
        from struct import pack, pack_into, unpack_from  # noqa: F401


def const(value: int) -> int:
    """MicroPython's compiler replaces each use with the value, so only CPython calls this."""
    return value


def free_boot_code() -> None:
    """The linker fills this in, to delete the functions that nothing can call from here on."""
