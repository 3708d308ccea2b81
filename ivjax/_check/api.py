"""`check`: whether a device gives right answers, and how fast."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._engines.options import checked
from .._engines.running import progress
from .._runtime.devices import Choice as DeviceChoice
from .answers import Target, Workload
from .measure import measure

if TYPE_CHECKING:
    import pandas as pd


def request(devices: DeviceChoice, full: bool, dtype: Any, only: Any) -> tuple[dict[str, Workload], Target]:
    from .workloads import FURTHER, MAIN  # They take a moment to set up.

    if not isinstance(full, bool):
        raise TypeError(f"full={full!r}; pass True or False")
    options = checked(0.05, dtype=dtype, chosen=devices)
    on = Target(tuple(options.devices), options.dtype, full)  # Named, so that no work is left on the host.
    every = MAIN | FURTHER
    if only is None:
        return every if full else MAIN, on
    chosen: dict[str, Workload] = {}
    for word in only if isinstance(only, list | tuple) and only else [only]:
        found = {name: one for name, one in every.items() if isinstance(word, str) and word.lower() in name.lower()}
        if not found:
            raise ValueError(f"no workload's name holds {word!r}; choose from {'; '.join(every)}")
        chosen |= {name: one for name, one in found.items() if name.lower() == word.lower()} or found
    return chosen, on


def check(
    devices: DeviceChoice = None, full: bool = False, *, dtype: Any = None, only: str | Sequence[str] | None = None
) -> "pd.DataFrame":
    """Run every engine on a device, check its answers, and time it beside the host's CPU.

    Each answer is compared with the host's in float64, and with one from another method where there is one. A workload
    that fails gets a row that says so, and the rest still run. The usual check takes one to three minutes on two cores.

    Args:
        devices: As in `power`, except that small pieces of work go to the devices too.
        full: Whether to take sizes that are meant to fill a large GPU, such as 272 cells at 1e8 draws, and then further
            workloads that reach every compiled program. A CPU needs about an hour.
        dtype: As in `power`.
        only: Run only these workloads, from either kind of check. Give a name or a part of names, or a list of them.

    Returns:
        A pandas frame with a row for each workload, and these columns.

        - "workload", "device": what ran, and where.
        - "agrees": whether the answer is within five errors of all that it was compared with. NaN never is.
        - "errors_off": the largest such difference, in units of its error.
        - "first", "warm": the seconds for the first call, which compiles what earlier calls have not, and a second one.
        - "host_first", "host_warm", "speed_up": the same for the host, and its warm time over the device's.
        - "programs": how many were compiled for the device.
        - "memory": the most gigabytes that one device has held so far; on a CPU, that the process has.
        - "repeats": whether the second call gave the very same numbers.
        - "note": what went wrong, or what else to know.

    Raises:
        ValueError: If `only` names no workload, or `devices` or `dtype` is not available.
        TypeError: If an argument has the wrong type.

    References:
        The workloads are ivjax's own.

    Example:
        >>> import ivjax as iv
        >>> iv.check(only="Envelope by quadrature")[["workload", "agrees"]]
                         workload  agrees
        0  Envelope by quadrature    True
    """
    import pandas as pd

    chosen, on = request(devices, full, dtype, only)
    names = list(chosen)
    return pd.DataFrame([measure(name, chosen[name], on) for name in progress.each_of(names, names)])
