"""The phases that probe the Hessian, for a method's metric and for the check alike."""

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import matrices, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.vectors import Vector
from adaptax._metric import dense, kernels, limited, search
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.probing import columns, diagonal, difference
from adaptax._metric.probing.difference import CLEAR, Difference, Shape
from adaptax._metric.schedule import HANDFUL, WINDOW
from adaptax._metric.state import Phase, Report, State, WithDense, WithDiagonal
from adaptax._momentum.lipschitz import FIRST_STEP

TRIES = 4  # The probes that a method spends on a line. A check may spend ten times as many.
GROWTH = 1e3  # It lengthens a probe by this if the difference was below rounding error.
SHORT = 0.01  # The share that it keeps of a random probe that was not finite.

NOTICED = 0.1  # The least share of a diagonal Newton step that an optax optimiser's probes take.


def closeness(eps: float) -> float:
    """The relative move that is too short to matter, being a few dozen times the tolerance."""
    return eps ** (1 / 3) / 2


def along(
    state: State, at: Iterate, p: Vector, size: Vector, expected: Array, shortest: Array | float
) -> tuple[Difference, Vector]:
    """The next probe along p. Unless `shortest` is longer, the first moves x by a root of eps."""
    space, face, eps = at.space, at.face, at.space.eps
    samples = (at.noise.evaluation, at.noise.rounding) if at.noise else ()
    terms = [p * face.slope, *(p * sample for sample in samples)]
    if face.bounded:
        terms += [vec.where(at.x <= face.lower, p, 0) - vec.where(at.x >= face.upper, p, 0)]
    slope, *sums = space.sums(*terms)
    inward = sums.pop() if face.bounded else jnp.zeros_like(slope)
    noise = trees.select(at.checking, sum(map(abs, sums)), jnp.zeros_like(slope))
    # A check's bend must clear the noise and turn the slope. A method's need only clear rounding.
    turning = (eps**-0.2 * noise + CLEAR * abs(slope)) / 3
    least = trees.select(at.checking, turning, CLEAR * eps**0.5 * abs(slope))
    aim = trees.select(at.checking, 2 * least, 100 * least)

    # A variable at zero has no size. A method guesses long for it, and a check short.
    span = vec.where(at.checking, at.span, jnp.inf)
    guess = vec.where(at.checking, eps**0.5 * at.span, 1)
    room = vec.maximum(face.upper - at.x, at.x - face.lower) if face.bounded else jnp.inf
    own, limit = space.maxima(
        abs(p) / vec.where(size > 0, size, guess),
        vec.divide(abs(p), vec.minimum(span, room)),
    )
    close = closeness(eps) / own
    harmless = ((abs(slope) + noise) / own <= eps**0.5 * abs(state.search.objective)) | at.vanished
    negligible = (abs(slope) <= CLEAR * noise) & harmless
    limit = trees.where(limit > 0, trees.divide(1.0, limit), jnp.inf)
    line = difference.Line(slope, noise, least, aim, expected, close, 1 / own, limit, negligible)
    # The caller of an optax optimiser sees a probe as a step, and may stop after a tiny one.
    first = close if at.absolute else FIRST_STEP / own
    shortest = jnp.maximum(shortest, trees.select(at.checking, eps**0.5 / own, first))
    forward = trees.where(inward == 0, slope <= 0, inward > 0)
    new = kernels.begin_line(state.difference, line, trees.where(forward, shortest, -shortest))
    return new, at.x + new.length * p


def take_in(
    state: State, at: Iterate, trial: Trial, curvatures: tuple[Array, Array], confirm: Array | bool
) -> tuple[Difference, Array, Array]:
    """`difference.observe`, for a probe that showed p.H.p, and the part of it that is p's own."""
    (whole, own), zero = curvatures, jnp.zeros_like(curvatures[0])
    bend = trees.where(trial.finite, abs(state.difference.length) * whole, zero + jnp.nan)
    rise = zero if trial.value is None else trial.value - state.search.objective
    demands = difference.Demands(
        resolution=trees.select(at.checking, at.noise.value if at.noise else 0, zero + jnp.inf),
        confirm=jnp.asarray(confirm),
        growth=trees.select(at.checking, at.space.eps**-0.25, zero + GROWTH),
        tries=trees.select(at.checking, 10 * TRIES, TRIES),
    )
    return kernels.observe_line(state.difference, difference.Probe(bend, own, rise), demands)


def propose_column(state: WithDense, at: Iterate) -> tuple[State, Vector]:
    """Probe along the next column of J, whose curvature is 1 if J is right."""
    k = columns.current(state.columns, at.face.free)
    p = matrices.column(state.dense.factor, k)
    size = state.dense.sizes
    if at.absolute:  # A few steps from zero do not show a variable's unit.
        known = at.checking | (size > 0) | (abs(at.x) > 1) | (state.pace.steps > WINDOW)
        size = trees.select(known, abs(at.x), 0)
    expected = (state.dense.scaled & at.checking & (state.columns.repeats == 0)).astype(p.dtype)
    new, x = along(state, at, p, size, expected, 0.0)
    return state._replace(difference=new, dense=state.dense._replace(column=p)), x


def observe_column(state: WithDense, at: Iterate, trial: Trial) -> tuple[WithDense, Report]:
    """Conjugate J against that column once its probes agree, and after the last go on."""
    old, factor, before = state.columns, state.dense.factor, state.difference
    p, product = state.dense.column, trial.change / before.length
    found = columns.overlaps(old, factor, p, product)
    # What the earlier columns account for is taken out, which leaves the Schur complement.
    curvature = found.curvature - found.shared
    new, shape, usable = take_in(state, at, trial, (found.curvature, curvature), at.checking)

    tangled = at.checking & usable & (before.other < 0) & ~found.conjugate
    again = tangled & (old.repeats < columns.REPEATS)
    lost = tangled & ~again
    shape = trees.first_of(
        [
            (again, Shape.OPEN),
            (lost & before.line.negligible, Shape.LEVEL),
            (lost, Shape.UNRESOLVED),
        ],
        shape,
    )
    new = new._replace(probes=trees.where(again | lost, 0, new.probes))
    # A method's probes are rough, so their pivot is not believed to be less than their error.
    floor = trees.select(at.checking, 0, at.space.eps**0.5 * found.uncoupled)
    column = trees.one_hot(len(p), columns.current(old, at.face.free)), p
    left, factor = columns.absorb(old, factor, column, product, found, (shape, again, floor))
    concave = trees.plus(old.repeats, shape == Shape.DESCENT)
    left = left._replace(repeats=trees.where(at.checking, left.repeats, concave))
    state = state._replace(
        phase=trees.where((left.todo & at.face.free).any(), state.phase, state.method),
        difference=new,
        columns=left,
        dense=state.dense._replace(
            factor=factor, alone=state.dense.alone & ~(left.conjugated | ~left.todo)
        ),
    )
    return _unless_concave(state, at), Report.of(curvature, shape=shape)


def _unless_concave(state: WithDense, at: Iterate) -> WithDense:
    """Give up a method's probes once over a quarter of the columns so far have proved concave.

    The small pivots of such a Hessian would throw some variables far off, in steps that still
    lower the value because the other variables gain. So the metric starts again from their sizes.
    """
    sizes, probed = state.dense.sizes, state.columns
    if len(sizes) < HANDFUL:
        return state

    def afresh(old: tuple) -> tuple:
        metric, _, probed, _ = old
        # If all the variables were being probed, those with no size get a try by themselves.
        unknown = (sizes == 0) & (probed.todo & (sizes > 0)).any() & (not state.limited)
        left = columns.init(unknown, sizes.dtype)
        return dense.forgotten(metric), search.init(sizes.dtype), left, state.method

    convex, sized = at.space.sums(probed.conjugated, sizes > 0)
    # With no sizes to go back to, a solver waits for a third of all, and an optimiser goes on.
    against = trees.where(sized > 0, convex, len(sizes) if at.absolute else jnp.inf)
    indefinite = ~at.checking & (3 * probed.repeats.astype(against.dtype) > against)
    parts = state.dense, state.search, probed, state.phase
    metric, line, probed, phase = at.branch.given(indefinite).apply(afresh, parts)
    return state._replace(dense=metric, search=line, columns=probed, phase=phase)


def _random_move(state: WithDiagonal, at: Iterate) -> Vector:
    """The probe for the diagonal, which in a check stays near x."""
    s, eps = state.diagonal.scales, at.space.eps
    size = state.difference.length * s
    if at.noise:
        size = vec.minimum(size, vec.where(at.checking, eps**0.25 * at.span, jnp.inf))
    return at.face.only_free(
        size * diagonal.signs(state.diagonal, 64 * state.pace.steps.astype(jnp.int32))
    )


def propose_diagonal(state: WithDiagonal, at: Iterate) -> tuple[State, Vector]:
    """Probe at random. A length of zero in the state asks for one to suit the scales."""
    s = state.diagonal.scales
    sizes, inverse, n = at.space.sums(abs(at.x / s), 1 / s, s > 0)
    length = at.space.eps**0.5 * trees.where(sizes > 0, sizes, inverse) / n
    if not at.absolute:  # As in `along`, a probe must not look like the last step of a solve.
        (newton,) = at.space.norms(s * at.face.slope)
        length = jnp.maximum(length, NOTICED * newton / jnp.sqrt(n))
    given = state.difference.length
    length = trees.where(given > 0, given, length)
    state = state._replace(difference=state.difference._replace(length=length))
    return state, at.x + _random_move(state, at)


def observe_diagonal(state: WithDiagonal, at: Iterate, trial: Trial) -> tuple[State, Report]:
    """Add to the row norms. Repeat a round whose differences were all zero, or not finite."""
    product = vec.where(trial.finite, trial.change, jnp.nan)
    new, found = diagonal.observe(state.diagonal, at.space, trial.step, product, at.face.slope)
    length = state.difference.length
    retry = trees.where(found.finite, length * GROWTH, length * SHORT)
    length = trees.where(found.round, trees.where(found.sound, 0, retry), length)
    measured = found.over & found.sound & (state.method == Phase.LIMITED)
    state = state._replace(
        phase=trees.where(found.over, state.method, state.phase),
        difference=state.difference._replace(length=length),
        diagonal=new,
        limited=state.limited and limited.rescaled(state.limited, at.space, new.scales, measured),
    )
    shape = trees.first_of([(found.over & ~found.sound, Shape.UNRESOLVED)], Shape.OPEN)
    return state, Report.of(length, shape=shape)
