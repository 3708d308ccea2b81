import contextlib
import time

import jax

from ivjax._engines.running import progress


def test_resumed_work_is_shown_but_does_not_shorten_the_time_left(monkeypatch, capsys):
    clock = [time.time()]
    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    with contextlib.closing(progress.Bar(1, True, tuple(jax.devices()))) as bar:
        bar.skip_to(0.5)
        clock[0] += 10
        bar.show("LM", 0.625)
    shown = capsys.readouterr().err
    assert "62%" in shown and "00:10<00:30" in shown
