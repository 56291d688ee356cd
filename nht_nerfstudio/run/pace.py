"""How far a run has come, and how long the rest will take."""

from collections import deque

from nht_nerfstudio.console import StatusLine, duration

_PSNRS_AVERAGED = 10
# At each step, the earlier steps' part in the measured pace shrinks by this factor.
_PACE_DECAY = 0.98


class Pace:
    """Estimates the time left from the latest steps. Work is counted in shares of the whole run."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self._work = 0.0

    def add_step(self, seconds: float, work: float) -> None:
        self._seconds = _PACE_DECAY * self._seconds + seconds
        self._work = _PACE_DECAY * self._work + work

    def seconds_for(self, work: float) -> float:
        return work * self._seconds / self._work


class TrainingStatus(StatusLine):
    """One line with the time left, and the mean PSNR of the latest steps that were shown."""

    def __init__(self) -> None:
        super().__init__()
        self._psnrs: deque[float] = deque(maxlen=_PSNRS_AVERAGED)

    def show_step(self, step: int, steps: int, seconds_left: float, psnr: float, primitives: int) -> None:
        self._psnrs.append(float(psnr))
        mean = sum(self._psnrs) / len(self._psnrs)
        self.show(
            f"step {step} of {steps} | {duration(seconds_left)} left | PSNR {mean:.2f} dB | {primitives:,} primitives"
        )
