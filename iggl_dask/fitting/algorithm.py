"""What the outer loop asks of an algorithm."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

from iggl_dask.covariance.moments import Moments
from iggl_dask.fitting import w_step
from iggl_dask.fitting.problem import SolveSpec
from iggl_dask.fitting.state import Fit
from iggl_dask.glasso import Solution
from iggl_dask.passes.spec import Iterate, Request

F = TypeVar("F", bound=Fit)


class Step(NamedTuple):
    """Where the next pass would be made, and whether it is needed."""

    at: Iterate | None  # None where no pass can follow
    settled: bool
    trouble: str = ""
    can_cycle: bool = False  # cells may flip between kept and rejected for ever
    is_cycling: bool = False  # they do, so that more passes would only go round

    @property
    def is_last(self) -> bool:
        return self.settled or self.is_cycling or bool(self.trouble)


@dataclass
class Algorithm(ABC, Generic[F]):
    """One way to move Ξ, at work on a fit after the pass that `request` asked for."""

    spec: SolveSpec
    sequence: F
    moments: Moments
    request: Request

    max_iter: ClassVar[int]

    def pass_instead(self) -> Iterate | None:
        """Where to make another pass, if this one does not deserve a W step."""
        return None

    @abstractmethod
    def step(self, solution: Solution) -> Step:
        """Set φ and record F for the new W, and judge whether Ξ has settled."""

    def judge(self, solution: Solution, trouble: str) -> Step:
        """The same, within the passes that are allowed, and after any `trouble` with W itself."""
        step = self.step(solution)
        if trouble:
            return step._replace(trouble=trouble, is_cycling=False)
        most = self.spec.method.max_iter or self.max_iter
        if not step.is_last and self.sequence.n_passes >= most:
            return step._replace(trouble=w_step.out_of_passes(self.spec, self.moments, most))
        return step
