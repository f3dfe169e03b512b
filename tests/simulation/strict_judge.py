"""The judge of whole scenarios: it tells days apart by content, and knows the time and the excuses."""

from tests.simulation.days import BOOK_KEYS
from tests.simulation.judge import Judge, is_trade_of
from tests.simulation.limits import GRACE, LIMITS


class StrictJudge(Judge):
    def __init__(self, clock, days, others, excuses):
        """`days` are the channel's own sessions, and `others` every other that some source may serve."""
        super().__init__([])
        self.handler = None
        self._clock = clock
        self._days = days
        self._others = others
        self._excuses = excuses
        self._recent = excuses.timeout + LIMITS["max_delay"] + GRACE
        self._day = None  # the day that the subscriber is reading, once a record has shown which it is
        self._followed = set()
        self._notices = []  # the session's name and the numbers in each `missed`
        self._first_notice_of_today = 0
        self._interrupted = set()  # days that the daemon was deceived into leaving

    def name_of(self, record):
        """A server may have padded it with zeros."""
        return record["session"] and self._names.get(record["session"].lstrip("0"), record["session"])

    @property
    def _names(self):
        return {session.name.lstrip("0"): session.name for session in (*self._days, *self._others)}

    def check_book(self, book, seq):
        def matches(books):
            return books.get(book["symbol"]) == book

        self._check_fresh(matches, seq, self.session, book)

    def check_all_books(self, seq):
        if not self.stale:
            self._check_fresh(self.books.__eq__, seq, self.session, "the whole set")

    def check_answer(self, record):
        """For the records that answer a query, which name no session."""
        if record["type"] == "book" and not record["stale"]:
            book = {key: record[key] for key in BOOK_KEYS}
            self._check_fresh(lambda books: books.get(book["symbol"]) == book, record["seq"], None, book)

    def _check_fresh(self, matches, seq, name, what):
        def fitting(sessions):
            named = [session for session in sessions if name in (None, session.name) and seq <= session.seq]
            return [session for session in named if matches(session.truth.books(seq))]

        excuses = self._excuses
        days = fitting(self._days)
        for day in days:
            if self._is_recent(day, seq):
                excuses.serve(day, seq)
                if self.handler.waiting:
                    self._check_not_late(day, seq)
                if name and len(days) == 1 and day.feed.has_books:
                    self._place(day)
                return
        others = fitting(self._others)
        excused = any(excuses.old(day, seq) for day in days) or any(map(excuses.passes_for_today, days + others))
        if excused or excuses.mixed() or excuses.began_on_earlier_day(self.handler.starts):
            return
        where = f"at {seq} of {name}: {what}"
        assert not any(map(excuses.expired, days)), f"closing books did not expire: {where}"
        assert self._days[-1] not in days, f"old books: {where}"
        assert not days, f"books of an earlier day: {where}"
        assert not others, f"books of another stream: {others} {where}"
        raise AssertionError(f"wrong books: {where}")

    def _is_recent(self, day, seq):
        return self._clock.now - day.outdated_at(seq) <= self._recent and not self._excuses.expired(day)

    def _check_not_late(self, day, seq):
        """No book is fresh while a later message has lain in a socket for longer than `max_delay`."""
        overdue = self._clock.now - LIMITS["max_delay"] - 0.01
        for waiting in self.handler.waiting.values():
            for item in waiting:
                label = item.label
                if label and item.arrived < overdue and self._excuses.is_trusted(label.source):
                    news = label.session is day and label.end > max(label.first, seq + 1)
                    assert not news, f"fresh while late: at {seq}, with {label} waiting since {item.arrived:.3f}"

    def _trade(self, record):
        named = [day for day in self._days if day.name == self.session]
        days = [day for day in named if is_trade_of(day.truth, record)]
        if not days:
            assert record["stale"] or self._excuses.ever_deceived, f"wrong trade: {record}"
            # Stale books can give a trade another symbol, price or time.
            days = [day for day in named if day is (self._day or named[-1]) and self._has_match(day, record)]
        if days:
            day = self._day if self._day in days else days[-1]
            if self._excuses.may_come_again(day) and record["seq"] <= self.traded.get(day, [0])[-1]:
                return
            self._place(day)
            if day in self._interrupted:
                self._interrupted.remove(day)
                self.traded[day] = [*(seq for seq in self.traded.get(day, [0]) if seq < record["seq"])]
            self._count_trade(day, record)

    @staticmethod
    def _has_match(day, record):
        trade = day.truth.trades.get(record["seq"])
        return trade is not None and trade["match"] == record["match"] and record["size"] in (None, trade["size"])

    def _place(self, day):
        if day is not self._day:
            self._day = day
            self._followed.add(day)

    def _miss(self, name, numbers):
        self._notices.append((name, numbers))

    def _leave_day(self):
        if self._excuses.ever_deceived or "held_back" in self._excuses.used:
            self._interrupted.update(self.traded)
        self._day = None
        self._first_notice_of_today = len(self._notices)

    def _may_be_hidden(self, day, number, missed):
        is_before_a_notice = any(number < numbers.start for numbers in missed)
        return (is_before_a_notice or self._excuses.stayed_spliced(day)) and self._excuses.hid_trades(day)

    def check_all_trades(self, seq):
        """Every trade of today, and of each earlier day that the subscriber read, came or was declared missed."""
        if self._excuses.mixed() or self._excuses.began_on_earlier_day(self.handler.starts):
            return
        *earlier, today = self._days
        for day in self._followed.intersection(earlier):
            missed = _missed_of(day, self._notices)
            # Only a trade tells two days of one name and date apart. If that fails, doubt is cast from message 1.
            is_told_apart = day in self.traded and not any(numbers.start == 1 for numbers in missed)
            if day.name != today.name or is_told_apart:
                self._check_trades(day, day.truth.trades, day.seq, missed)
        missed = _missed_of(today, self._notices[self._first_notice_of_today :])
        self._check_trades(today, today.truth.trades, today.seq, missed)


def _missed_of(day, notices):
    return [numbers for name, numbers in notices if name in (None, "", day.name)]
