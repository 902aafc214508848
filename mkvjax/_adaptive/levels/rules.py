"""The rules that check a plan, and add to it, in the order in which they are asked."""

import numpy as np

from mkvjax._adaptive.budget import spent
from mkvjax._adaptive.diagnosis.traits import NEGLIGIBLE
from mkvjax._adaptive.loop import Accept, Action, Note, Retry, Rule, Solve
from mkvjax._adaptive.reasons import GiveUp, Reason
from mkvjax._steps.coupled import FINE, STEP_CORRECTION

from .assessment import FEWEST_LEVELS, assess_as, first_biases
from .course import Course, Evidence

_MOST_REVISIONS = 4  # for one reason. Each at least doubles the work.
_MOST_DISPUTES = 1  # It multiplies the work by 8, and chance does not strike twice.
_MOST_REFINEMENTS = 8  # Steps are then 256 times shorter.
# One cloud this far out, or all this spread, have left a phase: beyond chance, in a cloud's
# expected deviations, and by a good part of the particles' own spread.
_JUMP, _SPREAD = (8, 1 / 4), (3, 1 / 20)
_MINOR = 1 / 5  # Of the tolerance: such a bias takes 4% of its square.
_DEAR_STEP = 2**12  # A pair sum of 64 particles. Such clouds are doubled, and not quadrupled.
# Of the spread of a cloud alone. Between independent clouds it is the root of 2.
_WIDEST_CORRECTION = 0.8
# Fitting controls, or opening levels anew, takes about as long as this many compilations.
_NEW_PROGRAMS = 3
_MESH_PROGRAMS = 64  # Those of a mesh are long, and the unit of a kernel's effort is a quick one.
_MESH_TOL = 1e-4  # Its bias is then minor at any tolerance that large clouds can reach.
# The levels above the coarsest, and the room left for the bias, multiply its work by about this.
WORK_OF_ALL_LEVELS = 8
_FEWEST_COMMON_PATHS = 1024  # Some then show what happens once in 300.
_SURELY = 5  # In standard errors: the mean of valid controls is never this far from zero.
# A round aims a little past its forecast, and grows by no less and no more than these. Estimates
# improve as clouds come in.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.05, 1.2, 8


def shortens_after_divergence(course: Course, seen: Evidence) -> Action[Course]:
    if seen.diverged:
        course = course.plain.but(may_try_controls=True) if course.plain else course
        course = course.exact or course
        dt, fault = course.base.dt / 2, seen.fault
        else_ = GiveUp(Reason.MODEL_FAILS, text=fault.text) if fault else GiveUp(Reason.DIVERGES)
        course = course.anew(course.quantity.after_divergence(), dt=dt)
        words = f"Some clouds diverged, so dt is cut to {dt:.3g}."
        return course.revised(words, _MOST_REVISIONS, else_, Reason.DIVERGES)


def keeps_controls_that_pay(course: Course, seen: Evidence) -> Action[Course]:
    if course.plain is None or seen.control_gain is None:
        return None
    variances = seen.traits.long_run_variance
    if (share := (seen.control_gain * variances).max() / variances.max()) < 1:
        return Note(course.but(plain=None), f"They leave {share:.1%} of the work, and are kept.")
    return Retry(course.plain, "They cost more than they save, and are dropped.")


def keeps_a_mesh_that_is_right(course: Course, seen: Evidence) -> Action[Course]:
    if seen.mesh_bias is None:
        return None
    if (bias := seen.mesh_bias.max()) < _MINOR * seen.tol:
        words = f"It moves the value by {bias:.1g} at most, which counts as a bias."
        return Note(course.but(exact=None, mesh_bias=seen.mesh_bias), words)
    exact = course.exact or course.anew(pairs="auto").but(mesh_bias=0.0)
    return Retry(exact, "The mesh is not surely right to the tolerance, and is dropped.")


def solves_where_slow_clouds_stray(course: Course, seen: Evidence) -> Action[Course]:
    if seen.traits.trial.scatters and not seen.traits.trial.period and _strays(course, seen):
        return Solve()


def enlarges_clouds_that_stray(course: Course, seen: Evidence) -> Action[Course]:
    if _strays(course, seen):
        # Only a shorter step quietens the batches, which all particles share.
        shaken, base = seen.traits.reads_batch, course.base
        particles = base.particles * (2 if shaken or seen.step_cost >= _DEAR_STEP else 4)
        words = f"Some clouds stray from the pilot's phase, so they get {particles:,} particles"
        words += f"{' and half the step' * shaken}."
        else_ = GiveUp(Reason.STRAYS, particles=base.particles)
        steadier = course.anew(particles=particles, dt=base.dt / (1 + shaken))
        return steadier.revised(words, _MOST_REVISIONS, else_)


def lengthens_the_burn_in(course: Course, seen: Evidence) -> Action[Course]:
    """The coarsest level can see a trend that was far below the pilot's noise."""
    if seen.remembers_start:
        base = course.base
        longer = course.anew(horizon=2 * base.horizon, burn_in=2 * base.burn_in)
        words = f"The average still drifts, so the burn-in is doubled to {2 * base.burn_in:.3g}."
        else_ = GiveUp(Reason.REMEMBERS_START, burn_in=base.burn_in)
        return longer.revised(words, _MOST_REVISIONS, else_)


def asks_the_quantity(course: Course, seen: Evidence) -> Action[Course]:
    return course.quantity.revise(course, seen) if course.clouds else None


def drops_biased_controls(course: Course, seen: Evidence) -> Action[Course]:
    """Their own mean must tend to zero as the levels get finer."""
    alone = [level.controls for level in seen.levels.each if level.controls]
    if len(alone) < FEWEST_LEVELS:
        return None
    found = assess_as(seen.levels._replace(each=alone), seen.others["rounding"], extrapolate=True)
    doubt = _SURELY * np.hypot(found.sampling, found.doubt) + 2 * found.bias
    if np.any(np.abs(found.value) > doubt + 2 * NEGLIGIBLE * seen.tol):
        words = "The controls do not average to zero, so they are dropped."
        return Retry(course.anew(controls=None).but(sound=None), words)


def notes_a_sound_course(course: Course, seen: Evidence) -> Action[Course]:
    return seen.assessment and Note(course.but(sound=course.but(sound=None)))


def declines_below_rounding(course: Course, seen: Evidence) -> Action[Course]:
    if seen.assessment and (size := seen.others["rounding"].max()) > seen.tol / 2:
        return GiveUp(Reason.ROUNDING, dtype=seen.dtype, size=size)


def uncouples_clouds_that_part(course: Course, seen: Evidence) -> Action[Course]:
    """Where coupled clouds end up far apart, independent ones are cheaper."""
    levels, found = seen.levels, seen.assessment
    if not levels.is_coupled or course.base.controls or len(levels.each) < 2:
        return None
    is_dear = not found or found.effort_left(seen.tol) > _NEW_PROGRAMS * seen.pace.compilation
    top = levels.each[-1]
    # A kink in the law makes the halves differ widely, and only coupled levels tell its order.
    correction = top.parts[STEP_CORRECTION] if levels.has_kinks else top.mean
    if is_dear and correction[1].max() > _WIDEST_CORRECTION * top.parts[FINE][1].max():
        course = course.anew(coupled=False).but(may_try_controls=False, depth=len(levels.each))
        return Retry(course, "Coupled clouds part, so the levels run independently.")


def calls_a_witness(course: Course, seen: Evidence) -> Action[Course]:
    is_heard = course.witness and course.witness.depth > 1
    if seen.summons and not is_heard and _is_enough(course, seen):
        witness = seen.summons()
        words = f"A thin run with dt = {course.base.dt / witness.depth:.3g} checks the levels."
        return Retry(course.but(witness=witness), words)


def heeds_the_witness(course: Course, seen: Evidence) -> Action[Course]:
    found, base = seen.assessment, course.base
    if not (found and seen.hearing and seen.hearing.depth > 1):
        return None
    step, particles = first_biases(seen.levels)
    if seen.hearing.disputes(found.value, found.rmse, step, particles + seen.tol):
        horizon = base.horizon * (1 if seen.traits.is_curve else 2)
        course = course.anew(dt=base.dt / 4, burn_in=2 * base.burn_in, horizon=horizon)
        words = f"It disputes them, so dt is cut to {base.dt / 4:.3g}"
        words += ", and the burn-in doubled." if base.burn_in else "."
        return course.revised(words, _MOST_DISPUTES, GiveUp(Reason.DISPUTED))


def accepts(course: Course, seen: Evidence) -> Action[Course]:
    if (found := seen.assessment) and _is_enough(course, seen):
        how = ", with extrapolation" * found.extrapolate
        return Accept(f"The error is {found.rmse.max():.2g}{how}, which is within the tolerance.")


def tries_controls(course: Course, seen: Evidence) -> Action[Course]:
    """Once, as soon as the effort left would pay for that."""
    if not (course.may_try_controls and course.quantity.takes_controls):
        return None
    # Their own bias in 1/N would hide the slower one of a kink, so plain levels must rule that out.
    if seen.levels.has_kinks and (not seen.assessment or seen.levels.are_at_a_kink.any()):
        return None
    base, variance = course.base, seen.traits.long_run_variance.max()
    clouds = variance / (base.particles * (base.horizon - base.burn_in) * seen.tol**2)
    effort = WORK_OF_ALL_LEVELS * clouds * seen.price(0).effort
    effort = seen.assessment.effort_left(seen.tol) / 2 if seen.assessment else effort
    if effort <= min(_NEW_PROGRAMS * seen.pace.compilation, seen.cost_left):
        return None
    plain = course.but(may_try_controls=False)
    if seen.fitting_cost() + seen.cost_of_opening(FEWEST_LEVELS) > seen.cost_left:
        return Note(plain)
    trial = controlled(plain).but(plain=plain, is_sparing=not seen.pace.is_wide)
    return Retry(trial, "Much work is left, so control variates are fitted.")


def tries_a_mesh(course: Course, seen: Evidence) -> Action[Course]:
    """Once, on the noise of the first level's clouds, as soon as the effort left would pay."""
    if not (course.may_try_a_mesh and course.quantity.takes_a_mesh and course.clouds):
        return None
    prices = map(seen.price, range(len(course.clouds), max(course.depth, FEWEST_LEVELS)))
    effort = sum(price.effort * price.fewest for price in prices)
    effort += seen.assessment.effort_left(seen.tol) if seen.assessment else 0
    if effort < _MESH_PROGRAMS * seen.pace.compilation or seen.mesh_share() > 1 / 2:
        return None
    exact = course.but(may_try_a_mesh=False)
    trial = meshed(exact).but(exact=exact, clouds=(seen.price(0).fewest,), depth=course.depth)
    return Retry(trial, "The clouds are large, so the first level is run again on a mesh.")


def opens_levels(course: Course, seen: Evidence) -> Action[Course]:
    """Those that cost more than a compilation wait, until the checks have passed on the others."""
    have, depth = len(course.clouds), max(course.depth, FEWEST_LEVELS)
    if have >= depth:
        return None
    if seen.cost_of_opening(depth, have) > seen.cost_left:
        return spent(seen.method, of_work=True)
    counts = range(have + 1, depth + 1)
    within = seen.traits.compilation(seen.pace)
    cheap = [n for n in counts if seen.cost_of_opening(n, have) <= within]
    return Retry(*_opened(course, seen, max(cheap, default=have + 1)))


def refines(course: Course, seen: Evidence) -> Action[Course]:
    """Adds a level; or, if that is dearer, mends only the step or only the clouds' size."""
    found, tol, count = seen.assessment, seen.tol, len(course.clouds)
    if not found or not found.needs_level(tol):
        return None
    fewest = [seen.price(level).fewest for level in range(count)]
    anew = 2 * np.maximum(found.wanted_clouds(tol), fewest) @ found.efforts
    # Each further level quadruples the effort, where each halving doubles it.
    added = seen.price(count).fewest * seen.price(count).effort * max(1, found.step.max() / tol / 2)
    only_step = seen.levels.is_coupled and np.all(found.particles < found.doubt + _MINOR * tol)
    only_size = np.all(found.step < found.doubt + _MINOR * tol)
    if only_step and anew < added + seen.pace.compilation + found.effort_left(tol):
        # Controls are fitted anew, and then make another quantity.
        coarser = None if course.base.controls else seen.levels.each[1].parts[STEP_CORRECTION]
        course = course.anew(dt=course.base.dt / 2).but(coarser=coarser, depth=count)
        words = f"Every step is halved, to dt = {course.base.dt:.3g} on the first level."
    elif seen.levels.has_kinks and only_size and found.particles.max() > tol:
        # At a kink it takes several more levels, which would shorten their steps for nothing.
        course = course.anew(particles=4 * course.base.particles).but(depth=count)
        words = f"Clouds grow fourfold, to {course.base.particles:,} particles on the first level."
    elif seen.cost_of_opening(count + 1, count) > seen.cost_left:
        return spent(seen.method, of_work=True)
    else:
        course, words = _opened(course, seen, count + 1)
    words = f"The bias is {found.bias.max():.2g}. {words}"
    return course.revised(words, _MOST_REFINEMENTS, GiveUp(Reason.BIAS_REMAINS))


def adds_clouds(course: Course, seen: Evidence) -> Action[Course]:
    found = seen.assessment
    assert found is not None
    have, efforts, wanted = found.clouds, found.efforts, _MARGIN * found.wanted_clouds(seen.tol)
    wanted[0] = max(wanted[0], _for_rare_events(course, seen))
    # The forecast may say enough where the error does not: the neediest level then grows.
    wanted *= max(1, _LEAST_GROWTH / np.max(wanted / have))
    wanted /= max(1, wanted @ efforts / (_MOST_GROWTH * have @ efforts))
    extra = np.maximum(wanted - have, 0)
    # A forecast from few clouds is rough, so much work is done in two parts, unless trips are dear.
    extra /= 1 + (extra @ efforts > have @ efforts and not seen.pace.is_wide)
    costs, _, units, _ = np.transpose([seen.price(level) for level in range(len(have))])
    extra = np.ceil(extra / units) * units
    extra = extra * min(1, seen.cost_left / (extra @ costs)) // units * units
    if not extra.any():
        return spent(seen.method, of_work=True)
    clouds = tuple((have + extra).astype(int).tolist())
    words = f"The error is {found.rmse.max():.2g}, so the levels grow to {_listed(clouds)} clouds."
    return Retry(course.but(clouds=clouds), words)


RULES: list[Rule[Course, Evidence]] = [
    shortens_after_divergence,
    keeps_controls_that_pay,
    keeps_a_mesh_that_is_right,
    solves_where_slow_clouds_stray,
    enlarges_clouds_that_stray,
    asks_the_quantity,
    lengthens_the_burn_in,
    drops_biased_controls,
    heeds_the_witness,
    notes_a_sound_course,
    declines_below_rounding,
    uncouples_clouds_that_part,
    calls_a_witness,
    accepts,
    tries_controls,
    tries_a_mesh,
    opens_levels,
    refines,
    adds_clouds,
]


def controlled(course: Course) -> Course:
    """The variance that controls leave falls faster than 1/N, so clouds are larger."""
    return course.anew(particles=2 * course.base.particles, controls=True, increments="gaussian")


def meshed(course: Course) -> Course:
    return course.anew(pairs="mesh", pairs_tol=_MESH_TOL)


def _is_enough(course: Course, seen: Evidence) -> bool:
    found = seen.assessment
    is_within = found and found.rmse.max() <= seen.tol
    return bool(found and is_within and found.clouds[0] >= _for_rare_events(course, seen))


def _strays(course: Course, seen: Evidence) -> bool:
    """Whether the coarsest clouds are too small to stay in the phase of the pilot's."""
    base, traits, tol = course.base, seen.traits, seen.tol
    if traits.is_curve or traits.shares_noise:  # There is no one phase to stay in.
        return False
    values = [n.values[:, : len(traits.rounding)] for n in seen.levels.each if n.values is not None]
    variance = traits.long_run_variance / (base.horizon - base.burn_in) + traits.lasting_variance
    expected, spread = np.sqrt(variance / base.particles), np.sqrt(traits.particle_variance)
    jump, widest = (np.maximum(a * expected, b * spread).clip(tol) for a, b in (_JUMP, _SPREAD))
    has_jumped = any(np.any(np.abs(each - np.median(each, axis=0)) > jump) for each in values)
    return has_jumped or any(np.any(each.std(0) > widest) for each in values[:1])


def _for_rare_events(course: Course, seen: Evidence) -> float:
    """The clouds needed for an output that has never varied, by the rule of three."""
    base, traits = course.base, seen.traits
    # A rare turn of the common noise takes a whole cloud along, and shows in no other.
    fewest = _FEWEST_COMMON_PATHS * (traits.is_curve and traits.shares_noise)
    if not (traits.is_random and seen.assessment and np.any(seen.assessment.sampling == 0)):
        return fewest
    times = 1 if traits.is_curve else (base.horizon - base.burn_in) / traits.relaxation
    return max(fewest, 3 / (seen.tol * times * (1 if traits.shares_noise else base.particles)))


def _opened(course: Course, seen: Evidence, count: int) -> tuple[Course, str]:
    base, top = course.base, count - 1
    new = [seen.price(level).fewest for level in range(len(course.clouds), count)]
    words = f"Levels open to dt = {base.dt / 2**top:.3g} and {base.particles << top:,} particles."
    return course.but(clouds=(*course.clouds, *new)), words


def _listed(counts: tuple[int, ...]) -> str:
    return f"{', '.join(map(str, counts[:-1]))} and {counts[-1]}"
