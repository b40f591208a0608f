"""The serial link to a radio in API mode: ports, framing and frames."""
