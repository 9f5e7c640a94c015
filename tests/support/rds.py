"""RDS streams for tests: one from another program's encoder, and any groups from the standard's formulas."""

import numpy as np

# PI, PS and RadioText given to the encoder of gr-rds 3.10, and its first 32 groups. See tests/peers.
GR_RDS_SENDS = ("7106", "PEER 4.2", "Encoded by gr-rds, read by fmwatch")
_GR_RDS_HEX = """
710693002a032e16a82941168b 710693002a58be16a829154805 710693002ab40e16a82880d03e 710693002bda4e16a828b8c980
710693042803a80e0e040001b4 710693082809e456e7fd8dbdfd 71069308285276465d1190814b 7106930828bec62799b4819d7d
7106930828e55722d6cdc993e2 71069308293c3732c35881c826 710693082967a656131590814b 71069308298b162799b48198c4
7106930829d086d7703185d232 710693082a39d63682dc8080dc 710693082a62420200008080dc 710693082a8ef20200008080dc
710693082ad5620200008080dc 710693082b0c020200008080dc 710693082b57920200008080dc 710693082bbb220200008080dc
710693082be0b20200008080dc 7106930c2c02a0066edf351bc9 7106930c2c02a62807db351bc9 710693102846fdfa4129828255
710693202ae8e953c278ac3eb3 7106932c2a0e120382f1115b84 710693002a032e16a82941168b 710693002a58be16a829154805
710693002ab40e16a82880d03e 710693002bda4e16a828b8c980 710693042803a80e0e040001b4 710693082809e456e7fd8dbdfd
"""
GR_RDS_BITS = np.unpackbits(np.frombuffer(bytes.fromhex(_GR_RDS_HEX), np.uint8))


def bits_of(groups):
    bits = []
    for group in groups:
        offsets = (0x0FC, 0x198, 0x350 if group[1] & 0x800 else 0x168, 0x1B4)
        for word, offset in zip(group, offsets, strict=True):
            check = word << 10
            while check >> 10:
                check ^= 0x5B9 << check.bit_length() - 11
            bits += map(int, f"{word:016b}{check ^ offset:010b}")
    return np.array(bits)


def name_groups(name, pi=0x21C7):
    data = name.ljust(8)
    return [(pi, at, 0xE0CD, int.from_bytes(data[2 * at : 2 * at + 2])) for at in range(4)]


def text_groups(text, flag=0, version_b=False, pi=0x21C7):
    data = text + b" " * (-len(text) % 4)
    pairs = [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]
    if version_b:
        return [(pi, 0x2800 | flag << 4 | at, pi, pair) for at, pair in enumerate(pairs)]
    return [(pi, 0x2000 | flag << 4 | at, *pairs[2 * at : 2 * at + 2]) for at in range(len(pairs) // 2)]


def waveform(bits, rate_hz):
    """Differential biphase symbols, each one cycle of a sine, with an RMS of 1."""
    coded = 2 * (np.cumsum(np.concatenate(([0] * 8, bits, [0] * 8))) & 1) - 1
    time_bits = np.arange(int((len(coded) - 1) * rate_hz / 1187.5)) * 1187.5 / rate_hz
    return (coded[time_bits.astype(int)] * np.sqrt(2) * np.sin(2 * np.pi * time_bits)).astype(np.float32)
