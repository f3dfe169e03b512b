"""Logins are tried before a gap depends on them, and again when the password has been mended."""

import signal

from tests.faults.trial import NAME, Trial, today, yesterday
from tests.faults.venue import Venue


async def test_each_login_is_tried_once_a_day_though_nothing_needs_it(place):
    venue = Venue(yesterday(seq=0), glimpse=2, soup=2)
    servers = venue.glimpse + venue.soup
    async with Trial(place, venue) as trial:
        for day, name in enumerate([None, NAME], 1):
            if name:
                venue.today.end()
                await trial.comes_right("ended")
                trial.also_right.append(venue.today)
                venue.begin(today(name=name))
            await trial.reaches(lambda _, day=day: all(server.logins >= day for server in servers), "logins", True)
            # Soup is also asked for a later day overnight, so its count can get there before today's login is made.
            await venue.trade(1)
            await trial.comes_right()
            logins = [server.logins for server in servers]
            await venue.trade(1)
            await trial.comes_right()
            assert [server.logins for server in servers] == logins
            assert [server.logins for server in venue.glimpse] == [day, day]


async def test_a_mended_password_is_tried_at_once_after_sighup(place):
    password = place / "password"
    password.write_text("wrong")
    venue = Venue(today(), soup=1)
    venue.password = f'password_file = "{password}"'
    async with Trial(place, venue) as trial:
        status = await trial.sets_aside(*venue.soup, "rejected", trading=True)
        assert (status["services"]["soup"]["rejected"], status["stale"]) == (True, False)
        password.write_text("simulated")
        trial.daemon.process.send_signal(signal.SIGHUP)
        await trial.reaches(lambda status: not status["services"]["soup"]["rejected"], "the rejection to clear")
        assert venue.soup[0].logins == 1
