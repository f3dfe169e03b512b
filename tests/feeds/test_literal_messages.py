"""Messages assembled from the specifications' offsets and not from the tables, for feeds with no real bytes.

Each case is the message in hex, a field to a group, and then those fields' values in order as `decode` prints them.
"""

import json

import pytest

from ittod.feeds import FEEDS
from ittod.output.decoder import Decoder
from tests.harness import body

ID = "00000007"
REF, REF2, REF3, REF4 = (f"00000001000000{last:02x}" for last in (1, 2, 3, 4))
R1, R2, R3, R4 = (2**32 + last for last in (1, 2, 3, 4))
SPARE = "20" * 16
TERMS = "1b 01 0f 0016e360 'P'"
TERMS_ARE = "27 1 15 150.0000 P"
SIDES = "000186a0 00000003 000186a1 00000004", "10.0000 3 10.0001 4"
SHORT_SIDES = "0078 0003 ffff 0004", "1.2000 3 655.3500 4"

# fmt: off
ITTO_4_0 = "0102 000000000009", "258 9", {
    "P": (f"'S' {ID} 00000002 00000003 ffffd8f0 00000005", "S 7 2 3 -1.0000 5"),
    "B": ("00000002 00000003", "2 3"),
}
GLIMPSE = {
    "S": ("'Q'", "Q"),
    "L": (REF, f"{R1}"),
    "R": (f"{ID} 'AAPL__' {TERMS} 02 'AAPL_________' 'L' 'Y' 'E'", f"7 AAPL {TERMS_ARE} 2 AAPL L Y E"),
    "H": (f"{ID} 'B'", "7 B"),
    "O": (f"{ID} 'Y'", "7 Y"),
    "a": (f"00000001 'B' {ID} 0078 0003", "1 B 7 1.2000 3"),
    "A": (f"00000001 'S' {ID} 000186a0 00000003", "1 S 7 10.0000 3"),
    "j": (f"00000001 00000002 {ID} {SHORT_SIDES[0]}", f"1 2 7 {SHORT_SIDES[1]}"),
    "J": (f"00000001 00000002 {ID} {SIDES[0]}", f"1 2 7 {SIDES[1]}"),
}
ITTO_3_2 = "00000009", "9", GLIMPSE | {
    "E": ("00000001 00000002 00000003 00000004", "1 2 3 4"),
    "C": ("00000001 00000002 00000003 'N' 000186a0 00000004", "1 2 3 N 10.0000 4"),
    "X": ("00000001 00000002", "1 2"),
    "u": ("00000001 00000002 0078 0003", "1 2 1.2000 3"),
    "U": ("00000001 00000002 000186a0 00000003", "1 2 10.0000 3"),
    "D": ("00000001", "1"),
    "G": ("00000001 'R' 000186a0 00000003", "1 R 10.0000 3"),
    "k": (f"00000001 00000002 00000003 00000004 {SHORT_SIDES[0]}", f"1 2 3 4 {SHORT_SIDES[1]}"),
    "K": (f"00000001 00000002 00000003 00000004 {SIDES[0]}", f"1 2 3 4 {SIDES[1]}"),
    "Y": ("00000001 00000002", "1 2"),
    "Q": (f"{ID} 00000002 00000003 'O' 000186a0 00000005", "7 2 3 O 10.0000 5"),
    "I": (f"00000001 'R' 00000002 'B' {ID} 000186a0 00000003 'C' 000000", "1 R 2 B 7 10.0000 3 C"),
    "Z": ("0002 00000005 00000006", "2"),
    **ITTO_4_0[2],
}
SHORT_BEST = "0001 0078 0002 0003 0004", "1 1.2000 2 3 4"
LONG_BEST = "00000005 000186a0 00000006 00000007 00000008", "5 10.0000 6 7 8"
WIDE_HEADER = f"0102 0000000100000009 {ID}", f"258 {2**32 + 9} 7"
TOP = {
    "q": (f"'X' {SHORT_BEST[0]} 0009 0079 000a 000b 000c", f"X {SHORT_BEST[1]} 9 1.2100 10 11 12"),
    "Q": (f"'Y' {LONG_BEST[0]} 00000009 000186a1 0000000a 0000000b 0000000c", f"Y {LONG_BEST[1]} 9 10.0001 10 11 12"),
    **dict.fromkeys("ba", (f"'X' {SHORT_BEST[0]}", f"X {SHORT_BEST[1]}")),
    **dict.fromkeys("BA", (f"'Y' {LONG_BEST[0]}", f"Y {LONG_BEST[1]}")),
}
BROKEN = {"X": ("00000002 000186a0 00000003", "2 10.0000 3")}
BX_TOP = *WIDE_HEADER, TOP | BROKEN | {
    "R": (f"'AAPL__' {TERMS} 'AAPL_________' 'L' 'Y' 'E' 'US0378331005' 0001 'a' 'b' 0002 'c' 'USD' 'XBXO' "
          "'Apple___________'", f"AAPL {TERMS_ARE} AAPL L Y E US0378331005 1 a b 2 c USD XBXO Apple"),
    "H": ("'I'", "I"),
    "T": ("00000002 'S' 000186a0 00000003", "2 S 10.0000 3"),
}
OPTIONS = {
    "m": (f"'AAPL1___' {TERMS} 'AAPL_________' 'N' 'Y' 'P' {SPARE}", f"AAPL1 {TERMS_ARE} AAPL N Y P"),
    "H": ("'O'", "O"),
}
DEPTH = *WIDE_HEADER, OPTIONS | {
    "r": (f"{REF} 'M' 'C' 0078 0003 00000000", f"{R1} M C 1.2000 3"),
    "o": (f"{REF} 'N' 'F' 000186a0 00000003 00000000", f"{R1} N F 10.0000 3"),
    "j": (f"{REF} {REF2} {SHORT_SIDES[0]}", f"{R1} {R2} {SHORT_SIDES[1]}"),
    "J": (f"{REF} {REF2} {SIDES[0]}", f"{R1} {R2} {SIDES[1]}"),
    "e": (f"00000001 {REF} 00000002 'I' 00000003 00000004 00000005", f"1 {R1} 2 I 3 4 5"),
    "c": (f"00000001 {REF} 00000002 00000003 'Y' 000186a0 00000004 'I' 00000005", f"1 {R1} 2 3 Y 10.0000 4 I 5"),
    "X": (f"{REF} 00000002", f"{R1} 2"),
    "u": (f"{REF} {REF2} 0078 0003", f"{R1} {R2} 1.2000 3"),
    "U": (f"{REF} {REF2} 000186a0 00000003", f"{R1} {R2} 10.0000 3"),
    "D": (REF, f"{R1}"),
    "G": (f"{REF} 'U' 000186a0 00000003", f"{R1} U 10.0000 3"),
    "k": (f"{REF} {REF2} {REF3} {REF4} {SHORT_SIDES[0]}", f"{R1} {R2} {R3} {R4} {SHORT_SIDES[1]}"),
    "K": (f"{REF} {REF2} {REF3} {REF4} {SIDES[0]}", f"{R1} {R2} {R3} {R4} {SIDES[1]}"),
    "Y": (f"{REF} {REF2}", f"{R1} {R2}"),
    "q": (f"00000001 00000002 00000003 'N' 000186a0 00000004 'I' 00000005 'Y' 'E' {SPARE}",
          "1 2 3 N 10.0000 4 I 5 Y E"),
    "O": ("00000001 'O' 00000002 'S' 000186a0 00000003 'C'", "1 O 2 S 10.0000 3 C"),
}
TRADE = *WIDE_HEADER, OPTIONS | BROKEN | {"R": (f"00000002 'S' 000186a0 00000003 {SPARE}", "2 S 10.0000 3")}
ADDED = f"{REF} 'B' 00000064 'MSFT__' 80000000", f"{R1} B 100 MSFT 214748.3648"
ITCH_4_0 = "00000009", "9", {
    "S": ("'A'", "A"),
    "R": ("'MSFT__' 'Q' 'D' 00000064 'N'", "MSFT Q D 100 N"),
    "H": ("'MSFT__' 'V' 20 'T1__'", "MSFT V T1"),
    "L": ("'GSCO' 'MSFT__' 'Y' 'N' 'A'", "GSCO MSFT Y N A"),
    "A": ADDED,
    "F": (f"{ADDED[0]} 'GSCO'", f"{ADDED[1]} GSCO"),
    "E": (f"{REF} 00000002 {REF2}", f"{R1} 2 {R2}"),
    "C": (f"{REF} 00000002 {REF2} 'Y' 000186a0", f"{R1} 2 {R2} Y 10.0000"),
    "X": (f"{REF} 00000002", f"{R1} 2"),
    "D": (REF, f"{R1}"),
    "U": (f"{REF} {REF2} 00000002 000186a0", f"{R1} {R2} 2 10.0000"),
    "P": (f"{ADDED[0]} {REF2}", f"{ADDED[1]} {R2}"),
    "Q": (f"{REF} 'MSFT__' 000186a0 {REF2} 'C'", f"{R1} MSFT 10.0000 {R2} C"),
    "B": (REF, f"{R1}"),
    "I": (f"{REF} {REF2} 'B' 'MSFT__' 00000001 00000002 00000003 'O' 'L'",
          f"{R1} {R2} B MSFT 0.0001 0.0002 0.0003 O L"),
}
OPTION = "'AAPL__M1527C205750'"
OPTION_IS = "AAPL M 15 27 C 205750"
ORDER = f"'_______12' 'B' '____30' {OPTION} '_____12500'", f"12 B 30 {OPTION_IS} 1.2500"
ITTO_2_1 = "", "", {
    "T": ("'34200'", "34200"),
    "M": ("'_45'", "45"),
    "S": ("'X'", "X"),
    "R": (f"{OPTION} 'N' 'AAPL__'", f"{OPTION_IS} N AAPL"),
    "H": (f"{OPTION} 'T'", f"{OPTION_IS} T"),
    "O": (f"{OPTION} 'Y'", f"{OPTION_IS} Y"),
    "A": ORDER,
    "F": (f"{ORDER[0]} 'GSCO'", f"{ORDER[1]} GSCO"),
    "E": ("'_______12' '_____3' '______456'", "12 3 456"),
    "C": ("'_______12' '_____3' '______456' 'N' '_____12500'", "12 3 456 N 1.2500"),
    "X": ("'_______12' '_____3'", "12 3"),
    "D": ("'_______12'", "12"),
    "P": (f"{ORDER[0]} '______456'", f"{ORDER[1]} 456"),
    "Q": (f"'_______30' {OPTION} '_____12500' '______456' 'O'", f"30 {OPTION_IS} 1.2500 456 O"),
    "B": ("'______456'", "456"),
    "I": (f"'________1' '________2' 'S' {OPTION} '_____10000' '_____20000' '_____30000' 'O' 'L'",
          f"1 2 S {OPTION_IS} 1.0000 2.0000 3.0000 O L"),
}
CASES = {
    "itto-4.0": ITTO_4_0, "itto-3.2": ITTO_3_2, "glimpse-3.0": ("00000009", "9", GLIMPSE), "itto-2.1": ITTO_2_1,
    "bx-top-2.2": BX_TOP, "itch-4.0": ITCH_4_0, "options-depth-2.1": DEPTH, "options-trade-2.1": TRADE,
    "options-top-2.1": (*WIDE_HEADER, OPTIONS | TOP),
}
# fmt: on


def assemble(text):
    """Quoted groups are letters, with underscores for blanks."""
    return b"".join(
        group.strip("'").replace("_", " ").encode() if group[0] == "'" else bytes.fromhex(group)
        for group in text.split()
    )


def decoded(name, message):
    return json.loads(Decoder(FEEDS[name]).decode(body(message), 1))


@pytest.mark.parametrize("name", CASES)
def test_each_message_decodes_to_its_values(name):
    header, header_values, cases = CASES[name]
    for letter, (fields, values) in cases.items():
        message = assemble(f"'{letter}' {header} {fields}")
        layout = FEEDS[name].by_type[letter]
        record = decoded(name, message)
        assert layout.fits(len(message)), letter
        found = [str(record[field.name]) for field in layout.fields if field.name != "reserved"]
        assert found == f"{header_values} {values}".split(), letter


@pytest.mark.parametrize(
    ("strike", "osi"),
    [("E550000", "00005500"), ("D550000", "00055000"), ("C205750", "00205750"), ("B123450", "01234500"),
     ("A123455", "12345500")],
)  # fmt: skip
def test_itto_2_1_strikes_follow_their_denominator(strike, osi):
    assert decoded("itto-2.1", f"HAAPL  X1527{strike}T".encode())["symbol"] == f"AAPL  271215P{osi}"
