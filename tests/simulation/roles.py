"""Makes a source wrong, in each of the ways that an operator meets, and right again."""

from tests.simulation.days import other_channel

WRONG_ROLES = ("other", "other", "yesterday", "stuck", "slow", "refusing")
OTHER_MESSAGES = 300


class Roles:
    def __init__(self, exchange, rng, yesterday, on_change):
        self.others = [yesterday]  # every session that is not one of the channel's own days in this scenario
        self.yesterday = yesterday
        self.other = None  # the other channel's present session
        self.had_wrong_glimpse = False
        self._exchange = exchange
        self._rng = rng
        self._on_change = on_change
        self._shares_name = rng.random() < 0.6
        self._lead = rng.choice([0, 0, 3, -10, -60, 100])  # messages by which the other channel is ahead

    def begin_day(self, today, number):
        """The other channel begins its day when this one does."""
        if self._exchange.session:
            self.yesterday = self._exchange.session
        if self.other:
            self.other.end()
        truth = other_channel(today.feed, number % 2, OTHER_MESSAGES, 4)
        self.other = truth.session(today.name if self._shares_name else f"0077{number:05d}B")
        self.other.publish(max(today.seq + self._lead, 0))
        self.others.append(self.other)
        for source in self._exchange.sources.values():
            if source.role == "other":
                self._exchange.serve(source, self.other)
                self._on_change(source)

    def publish(self, count):
        self.other.publish(self._rng.choice([count, count, count + 2, count // 2]))

    def make_wrong(self, source):
        self.assign(source, self._rng.choice(WRONG_ROLES))

    def assign(self, source, role):
        rng, exchange = self._rng, self._exchange
        session = {"other": self.other, "yesterday": self.yesterday}.get(role, exchange.session)
        self.had_wrong_glimpse |= source.kind == "glimpse" and role in ("other", "yesterday")
        source.role = role
        source.stuck_at = None
        source.delay = 0
        source.refusal = None
        if role == "yesterday" and rng.random() < 0.7:
            source.stuck_at = session.seq  # It never learnt that its day had ended.
        elif role == "stuck":
            follows = source.session is session and exchange.handler is not None
            source.stuck_at = session.seq if follows else rng.randint(0, session.seq)
        elif role == "slow":
            source.delay = rng.choice([0.06, 0.3, 0.9] if source.kind in ("soup", "glimpse") else [0.3, 2, 4])
        elif role == "refusing":
            logs_in = source.kind in ("soup", "glimpse")
            source.refusal = rng.choice(["connection", b"A", b"S"]) if logs_in else "connection"
        exchange.serve(source, session)
        self._on_change(source)
        exchange.notes.append({"at": round(exchange.clock.now, 3), "world": f"{source} serves {session}"})
