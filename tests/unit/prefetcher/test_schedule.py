"""When a declared warm-up is refreshed. A schedule's least step is a minute, so the clock is the test's."""

import asyncio
from datetime import datetime
from unittest.mock import MagicMock

import pytest

from tests.support.origin import folder_dataset
from tierline.messages.config import Config, LiveConfig
from tierline.messages.prefetcher import WarmProgress
from tierline.prefetcher.warm import manager
from tierline.runtime.tasks import Tasks


def at(text):
    return datetime.fromisoformat(f"2026-03-{text}Z").timestamp()


@pytest.mark.parametrize(("schedule", "expected"), [("30 5 * * *", "02T05:30"), ("0 0 * * fri", "06T00:00")])
def test_the_next_time(schedule, expected):
    assert manager.next_refresh(schedule, at("01T05:30")) == at(expected)


async def test_an_entry_is_warming_again_at_each_time_but_is_not_interrupted(monkeypatch, tmp_path):
    now, finish = at("01T05:00"), asyncio.Semaphore(0)

    async def run(self, *_):
        await finish.acquire()
        self.progress = WarmProgress("", "Complete", began=self.progress.began)

    monkeypatch.setattr(manager.time, "time", lambda: now)
    monkeypatch.setattr(manager.Warmup, "run", run)
    datasets = {"models": folder_dataset(tmp_path, warm=[{"schedule": "30 5 * * *"}])}
    config = Config.model_validate({"namespace": "team", "key": "k", "master": "", "datasets": datasets})
    tasks = Tasks()
    warmer = manager.Warmer(MagicMock(config=LiveConfig(config)), tasks)

    async def seen_at(time, finished=False):
        nonlocal now
        now = at(time)
        if finished:
            finish.release()
        await asyncio.sleep(0)
        (progress,) = warmer.declared()["models"]
        return progress.state, progress.began

    try:
        assert await seen_at("01T05:00") == ("Warming", at("01T05:00"))
        assert await seen_at("01T05:29", finished=True) == ("Complete", at("01T05:00"))
        assert await seen_at("01T05:30") == ("Warming", at("01T05:30"))
        assert await seen_at("02T06:00") == ("Warming", at("01T05:30"))
        assert await seen_at("02T06:01", finished=True) == ("Warming", at("02T06:01"))
    finally:
        await tasks.close()
