"""ITTO 4.0.1 books on dicts and struct, straight from the specification. It shares nothing with ittod."""

from struct import Struct

# What follows the type, tracking number and timestamp.
FORMATS = {
    "S": "c", "R": "I6sBBBicB13sccc", "H": "Ic", "O": "Ic", "a": "QcIHH", "A": "QcIiI", "j": "QQIHHHH", "J": "QQIiIiI",
    "E": "QIII", "C": "QIIciI", "X": "QI", "u": "QQHH", "U": "QQiI", "D": "Q", "G": "QciI", "k": "QQQQHHHH",
    "K": "QQQQiIiI", "Y": "QQ", "P": "cIIIiI", "Q": "IIIciI", "B": "II", "I": "IcIcIiIc3x",
}  # fmt: skip
LAYOUTS = {ord(letter): Struct(">" + fields) for letter, fields in FORMATS.items()}
STATES = {b"H": "halted", b"T": "trading", b"B": "buy_suspended", b"S": "sell_suspended"}


def message(letter, *fields, ts=0):
    return letter.encode() + b"\0\0" + ts.to_bytes(6) + LAYOUTS[ord(letter)].pack(*fields)


def directory(option, root="AAPL", strike=2_250_000, tradable=b"Y", underlying=None):
    names = root.ljust(6).encode("latin-1"), (underlying or root).ljust(13).encode("latin-1")
    return message("R", option, names[0], 27, 1, 15, strike, b"C", 1, names[1], b"N", tradable, b"S")


def dollars(price):
    return f"{'-' * (price < 0)}{abs(price) // 10000}.{abs(price) % 10000:04d}"


class Option:
    def __init__(self, number):
        self.symbol, self.state, self.open = f"#{number}", "halted", None
        self.levels = {}, {}  # bids, asks: price to [size, sides]


class PlainBook:
    def __init__(self):
        self.options = {}
        self.sides = {}  # reference to [option, is ask, price, size, is quote], oldest first
        self.trades = []
        self.breakable = {}
        self.faults = 0
        self.absent = set()  # reference 0, once it has stood for an absent half

    def apply(self, data):
        layout = LAYOUTS.get(data[0]) if data else None
        if layout is None:
            return
        if len(data) < 9 + layout.size:
            self.faults += chr(data[0]) not in "SPQBI"  # These change no book.
            return
        letter, fields = chr(data[0]), layout.unpack_from(data, 9)
        scale = 100 if letter.islower() else 1
        if letter in "kK":
            if option := self.delete_quote(fields[0], fields[2]):
                self.add_quote(option, fields[1], fields[3], scale, *fields[4:])
            elif {fields[0], fields[2]} <= self.absent:
                self.faults += any(
                    (fields[1], fields[3], fields[5], fields[7])
                )  # It names no option for the new halves.
        elif letter in "jJ":
            self.add_quote(self.option(fields[2]), fields[0], fields[1], scale, *fields[3:])
        elif letter in "aA":
            if fields[1] in b"BS":
                self.add(fields[0], self.option(fields[2]), fields[1] == b"S", fields[3] * scale, fields[4], False)
            else:
                self.faults += 1
        elif letter == "Y":
            self.delete_quote(*fields)
        elif letter in "ECXuUDG":
            self.change(letter, scale, *fields)
        else:
            self.other(letter, fields)

    def option(self, number):
        if number not in self.options:
            self.options[number] = Option(number)
        return self.options[number]

    def show(self, side, sign):
        option, ask, price, size, _ = side
        if size:
            level = option.levels[ask].setdefault(price, [0, 0])
            level[0] += sign * size
            level[1] += sign
            if not level[1]:
                del option.levels[ask][price]

    def add(self, ref, *side):
        if ref == 0 and side[3] == 0:
            self.absent.add(0)
            return
        if twin := self.remove(ref):
            self.faults += bool(twin[3] or not twin[4])  # An empty half of a quote may be displaced.
        self.sides[ref] = list(side)
        self.show(side, 1)

    def remove(self, ref):
        if side := self.sides.pop(ref, None):
            self.show(side, -1)
        return side

    def amend(self, side, price, size):
        self.show(side, -1)
        side[2:4] = price, size
        self.show(side, 1)

    def add_quote(self, option, bid, ask, scale, bid_price, bid_size, ask_price, ask_size):
        self.add(bid, option, False, bid_price * scale, bid_size, True)
        self.add(ask, option, True, ask_price * scale, ask_size, True)

    def delete_quote(self, bid, ask):
        old_bid, old_ask = self.remove(bid), self.remove(ask)
        self.faults += not (old_bid or old_ask or {bid, ask} <= self.absent)
        return (old_bid or old_ask or [None])[0]

    def change(self, letter, scale, ref, *fields):
        side = self.sides.get(ref)
        if side is None:
            size = 0 if letter == "D" else fields[0] if letter in "EX" else fields[-1]
            self.faults += bool(ref not in self.absent or size or (letter in "uU" and fields[0]))
        elif letter == "D":
            self.remove(ref)
        elif letter in "uU":
            self.remove(ref)
            self.add(fields[0], side[0], side[1], fields[1] * scale, fields[2], side[4])
        elif letter == "G":
            self.amend(side, *fields[1:])
        else:
            size = fields[4] if letter == "C" else fields[0]
            if letter == "E":
                self.trade(side[0], side[2], size, fields[2])
            elif letter == "C" and fields[2] != b"N":
                self.trade(side[0], fields[3], size, fields[1])
            self.faults += size > side[3]
            if size > side[3] or (size == side[3] and not side[4]):
                self.remove(ref)
            else:
                self.amend(side, side[2], side[3] - size)

    def trade(self, option, price, size, match):
        self.breakable.setdefault(match, []).append((option, price, size))
        self.trades.append(("trade", option.symbol, dollars(price), size))

    def other(self, letter, fields):
        if letter == "R":
            number, root, year, month, day, strike, right = fields[:7]
            option = self.option(number)
            option.symbol = f"{root.decode('latin-1')}{year:02}{month:02}{day:02}{right.decode()}{strike // 10:08}"
            for side in self.sides.values() if fields[10] == b"N" else ():
                if side[0] is option and side[4]:
                    self.amend(side, side[2], 0)
        elif letter == "H":
            self.option(fields[0]).state = STATES.get(fields[1], "unknown")
        elif letter == "O":
            self.option(fields[0]).open = {b"Y": True, b"N": False}.get(fields[1])
        elif letter == "I":
            self.option(fields[4])
        elif letter == "P":
            self.trade(self.option(fields[1]), fields[4], fields[5], fields[3])
        elif letter == "Q":
            option = self.option(fields[0])
            if fields[5]:
                self.trade(option, fields[4], fields[5], fields[2])
        elif letter == "B" and self.breakable.get(fields[1]):
            option, price, size = self.breakable[fields[1]].pop()
            self.trades.append(("break", option.symbol, dollars(price), size))
        elif letter == "B":
            self.trades.append(("break", None, None, None))

    def books(self):
        def levels(option, ask):
            return [[dollars(price), *level] for price, level in sorted(option.levels[ask].items(), reverse=not ask)]

        return {
            o.symbol: {"symbol": o.symbol, "state": o.state, "open": o.open, "bids": levels(o, 0), "asks": levels(o, 1)}
            for o in self.options.values()
        }

    def queues(self):
        """By symbol: the references of the bids and then the asks, best and earliest first."""
        found = {}
        for ref, (option, *_) in sorted(self.sides.items(), key=lambda s: (s[1][1], s[1][2] * (1 if s[1][1] else -1))):
            found.setdefault(option.symbol, []).append(ref)
        return found
