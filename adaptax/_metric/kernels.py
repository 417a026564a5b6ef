"""The scalar logic of the phases, each piece compiled as one kernel."""

from adaptax._arrays import fences
from adaptax._metric import broyden, search
from adaptax._metric.probing import difference

judge_step = fences.kernel(search.judge)
scaling = fences.kernel(broyden.scaling)
begin_line = fences.kernel(difference.begin)
observe_line = fences.kernel(difference.observe)
