"""The scalar logic of the phases, each piece compiled as one kernel."""

from adaptax._arrays import fences
from adaptax._metric import search
from adaptax._metric.probing import difference

judge_step = fences.kernel(search.judge)
begin_line = fences.kernel(difference.begin)
observe_line = fences.kernel(difference.observe)
