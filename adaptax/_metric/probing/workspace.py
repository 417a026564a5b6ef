"""The state that probes work on."""

from typing import Any, Generic, NamedTuple, Self, TypeAlias, TypeVar

from jax import Array

from adaptax._arrays import trees
from adaptax._metric.dense import DenseMetric
from adaptax._metric.probing.columns import Conjugation
from adaptax._metric.probing.diagonal import Diagonal
from adaptax._metric.probing.difference import Difference
from adaptax._metric.probing.mirror import Mirror

DenseT = TypeVar("DenseT", bound=DenseMetric | None, covariant=True)
ColumnsT = TypeVar("ColumnsT", bound=Conjugation | None, covariant=True)
DiagonalT = TypeVar("DiagonalT", bound=Diagonal | None, covariant=True)


class Workspace(NamedTuple, Generic[DenseT, ColumnsT, DiagonalT]):
    """The probe under way, and the model of the Hessian that probes refine: J, scales or both."""

    difference: Difference
    dense: DenseT
    columns: ColumnsT
    diagonal: DiagonalT
    mirror: Mirror | None  # Where there are bounds.

    def restarted(self, condition: Array) -> Self:
        """Where `condition` holds, abandon the probes under way but keep the model."""

        def uncounted(part: Any) -> Any:
            return part and part._replace(probes=trees.where(condition, 0, part.probes))

        return self._replace(
            difference=uncounted(self.difference),
            diagonal=uncounted(self.diagonal),
            mirror=self.mirror and self.mirror._replace(measured=self.mirror.measured & ~condition),
        )


AnyWorkspace: TypeAlias = Workspace[DenseMetric | None, Conjugation | None, Diagonal | None]
ForColumns: TypeAlias = Workspace[DenseMetric, Conjugation, Diagonal | None]
ForDiagonal: TypeAlias = Workspace[DenseMetric | None, Conjugation | None, Diagonal]
