"""The words for each `Status`: what is wrong, and the remedies that suit what has failed.

A remedy must not send the user back to a method that has already failed, or name a
setting of a method that was not used. So each fault lists its remedies with the methods
that they are for, and an `Attempt` picks among them.

Here and in every other message, an argument or a method to use is Python between
backticks. The command line turns those into its flags.
"""

from typing import NamedTuple

import jax

FLOAT64_HINT = 'Turn float64 on: jax.config.update("jax_enable_x64", True).'

# The methods, as a message names them.
PAPER = "DME()"
MOMENTS = 'DME(closure="moments")'
GRID = "FokkerPlanck"
PATHS = "Ensemble(jax.random.key(0))"
CHAIN = "BirthDeath"
MATRICES = "TransitionMatrices"
_DME = (PAPER, MOMENTS)
_NOTHING_LEFT = (
    "No other method suits this, so check the forces, the start and the domain."
)


class Attempt(NamedTuple):
    """What a remedy must allow for.

    Attributes:
        failed: The methods that failed. The status is that of the last.
        unsuited: The methods that cannot do this job at all.
    """

    failed: tuple[str, ...] = ()
    unsuited: tuple[str, ...] = ()

    def may_use(self, method: str) -> bool:
        """Whether `method` is worth advising, since it suits the job and has not been tried."""
        if method == MOMENTS and self.failed[-1:] not in ((), (PAPER,)):
            return False  # It helps only where the paper's closure has failed.
        return method not in self.failed + self.unsuited


class Setting(NamedTuple):
    """A remedy that helps only if the status is that of one of `methods`."""

    text: str
    methods: tuple[str, ...]


class Fault(NamedTuple):
    """The words for one kind of failure.

    Attributes:
        problem: What is wrong.
        fixes: What to change.
        others: The methods that may succeed where another has failed.
        may_be_rounding: Whether float32 may be the cause.
        is_of_the_start: Whether `others` help only after DME, and with a start of their own.
    """

    problem: str
    fixes: tuple[str | Setting, ...] = ()
    others: tuple[str, ...] = ()
    may_be_rounding: bool = False
    is_of_the_start: bool = False

    def remedy(self, attempt: Attempt | None = None) -> str:
        """The sentences that say what to change, and then which other methods to try.

        With no `attempt`, the settings of every method are named.
        """
        attempt = attempt or Attempt()
        sentences = []
        for fix in self.fixes:
            if isinstance(fix, str):
                sentences.append(fix)
            elif not attempt.failed or attempt.failed[-1] in fix.methods:
                sentences.append(fix.text)
        if others := " or ".join(f"`{a}`" for a in self._worth_trying(attempt)):
            verb = "Or use" if sentences else "Use"
            proviso = ", with an `initial`" if self.is_of_the_start else ""
            sentences.append(f"{verb} {others}{proviso}.")
        return " ".join(sentences) or _NOTHING_LEFT

    def _worth_trying(self, attempt: Attempt) -> list[str]:
        """Those of `others` that may succeed after this `attempt`."""
        others = list(filter(attempt.may_use, self.others))
        if not attempt.failed:
            # A method that has a setting to change may be the one that failed.
            settings = [fix for fix in self.fixes if isinstance(fix, Setting)]
            return [a for a in others if not any(a in b.methods for b in settings)]
        if self.is_of_the_start and not set(attempt.failed) <= set(_DME):
            return []
        return others

    def message(self, details: str = "", attempt: Attempt | None = None) -> str:
        """What is wrong, then when and with which values, then the remedy."""
        parts = [self.problem, details, self.remedy(attempt)]
        if self.may_be_rounding and not jax.enable_x64.value:
            parts += ["float32 may be the cause.", FLOAT64_HINT]
        return " ".join(filter(None, parts))


_GIVE_A_START = "Give `initial`, as in `initial=jaxdme.Point(x)`."

BEYOND_FLOAT64 = Fault(
    "The law is too narrow for its distance from zero, even in float64.",
    ("Shift or rescale the state variable.",),
)
# By the name of the `Status`.
FAULTS = {
    "BAD_TIMES": Fault(
        "The save times, or the times of a schedule, are not finite and in increasing order.",
        ("Sort them.",),
    ),
    "BAD_PARAMETERS": Fault(
        "A parameter is NaN, infinite or outside its range, such as a negative rate.",
        ("Check the forces and the model's fields over the whole time span.",),
    ),
    "NOT_NORMALISABLE": Fault(
        "The stationary law of these forces cannot be normalised: the state drifts away, "
        "or is absorbed at an end of the domain.",
        (
            "Change the force that should hold it back.",
            Setting(
                "If that law is the start, give another `initial`, as in "
                "`initial=jaxdme.Point(x)`.",
                (*_DME, GRID, PATHS, CHAIN, MATRICES),
            ),
        ),
        (GRID, PATHS),
        is_of_the_start=True,
    ),
    "CLOSURE_UNDEFINED": Fault(
        "The closure is undefined for these forces, because the process reaches an end "
        "where an observable is infinite (such as m <= gamma/2, or 4Nu <= 1).",
        others=(MOMENTS, GRID),
    ),
    "BAD_INITIAL": Fault(
        "The start is NaN, or outside the model's domain.", ("Correct `initial`.",)
    ),
    "INITIAL_NOT_MATCHED": Fault(
        "No law of DME's family resembles the start, or the state after an observation.",
        (
            Setting(
                "In a model of your own, add x and x² to the observables with zero force "
                "(for CustomSDE, the terms g² and x g²).",
                _DME,
            ),
        ),
        (GRID, PATHS),
        may_be_rounding=True,
    ),
    "MAX_STEPS": Fault(
        "The method used up its steps.",
        (
            "Shorten the span, or raise the method's `max_steps`.",
            Setting("A larger `rtol` takes fewer steps.", (*_DME, GRID, CHAIN)),
            Setting(
                "For many thousand relaxation times, give DME `solver=diffrax.Kvaerno5()`.",
                _DME,
            ),
        ),
        (GRID, PATHS),
        may_be_rounding=True,
    ),
    "STEP_TOO_SMALL": Fault(
        "The time step fell to zero.",
        (
            "If a Function schedule jumps, list the time in its `jumps`.",
            Setting("Otherwise give DME more `nodes`.", _DME),
        ),
        (MOMENTS, GRID, PATHS),
        may_be_rounding=True,
    ),
    "UNRESOLVED": Fault(
        "The law cannot be integrated: it has many separate modes, or tails so heavy that "
        "its variance does not exist.",
        (
            "For heavy tails, change the forces.",
            Setting("For many modes, give DME more `nodes`.", _DME),
        ),
        (GRID, PATHS),
        may_be_rounding=True,
    ),
    "PRECISION": Fault("float32 cannot carry this problem.", (FLOAT64_HINT,)),
    "BAD_DATA": Fault(
        "An observation is impossible under the model or its noise, or a field of the "
        "noise is out of range.",
        ("Check the data against the model's domain.",),
    ),
    "NOT_MATCHED": Fault(
        "No admissible forces have these expectations.",
        (
            "Check their order and signs against model.expectations(forces), and that "
            "they imply a positive variance.",
        ),
        may_be_rounding=True,
    ),
    "GRID_TOO_SMALL": Fault(
        "The grid is too small: mass has reached an edge that is not an end of the "
        "model's domain.",
        (Setting("Give the method a wider `domain`.", (GRID, MATRICES)),),
        (GRID, PATHS),
        may_be_rounding=True,
    ),
    "GRID_TOO_COARSE": Fault(
        "The nodes or cells are too few, by the method's own estimate of its error.",
        (
            Setting("Give FokkerPlanck more `cells` and a smaller `rtol`.", (GRID,)),
            Setting("Give BirthDeath a smaller `rtol`.", (CHAIN,)),
            Setting(
                "Give TransitionMatrices more `nodes`, or a larger `tolerance`.",
                (MATRICES,),
            ),
        ),
        (GRID, PATHS),
        may_be_rounding=True,
    ),
    "TRUNCATED": Fault(
        "The population has reached the largest one kept.",
        ("Raise BirthDeath's `largest`.",),
    ),
    "PATHS_DIVERGED": Fault(
        "Some paths became infinite or NaN.",
        (
            "Check that the drift confines the state.",
            Setting("If it does, give the paths a smaller `dt`.", (PATHS,)),
        ),
        (GRID,),
    ),
    "TOLERANCE_NOT_MET": Fault(
        "No order up to 16 brings DME within the tolerance: the true law is too far from "
        "its family.",
        others=(GRID,),
        may_be_rounding=True,
    ),
    "NO_DENSITY": Fault(
        "An exact observation has no finite density: it is on a boundary that does not "
        "absorb, or follows one that does.",
        ("Give the data a `noise`, or set migration or mutation to suit them.",),
    ),
    "UNDEFINED": Fault(
        "The process gets to states where its variance is negative, or where its drift or "
        "its noise is NaN.",
        ("Correct those functions, or give the model a `domain` that ends before.",),
    ),
    "END_ABSORBS": Fault(
        "An end of the domain absorbs, and DME's laws have no mass on an end.",
        others=(GRID, PATHS),
    ),
    "NO_STATIONARY_LAW": Fault(
        "The process has no stationary law to start from, because it drifts away or is "
        "absorbed.",
        (_GIVE_A_START,),
    ),
    "BAD_LEVELS": Fault(
        "The levels are not finite, in order and within the model's domain.",
        ("Put `below` under `above`, and leave room on the inner side of each.",),
    ),
    "OUT_OF_RANGE": Fault(
        "The state is too large or too small for DME, which follows sizes from 1e-30 to "
        "1e30 in float64, and from 1e-9 to 1e9 in float32.",
        ("Change its units.",),
        may_be_rounding=True,
    ),
    "END_UNSUITED": Fault(
        "TransitionMatrices has no rule for an end that the state comes near: the variance "
        "does not vanish in proportion to the distance, or the drift there does not suit "
        "what the end does.",
        others=(GRID,),
    ),
    "LOCI_UNRESOLVED": Fault(
        "The loci differ too much for a few nodes to stand for them, and are too many to "
        "take one by one.",
        ("Use at most 100,000 loci, or narrow the range of their effects.",),
    ),
    "STARTS_ON_AN_END": Fault(
        "A variable starts on an end of its domain, where DME's normal laws have no mass.",
        ("Start inside, or give that variable the domain (-inf, inf).",),
        (PATHS,),
    ),
    "NO_NORMAL_REST": Fault(
        "No stable stationary law was found to start from: the process may cycle, die out "
        "or drift away.",
        (_GIVE_A_START,),
    ),
    "PARTICLES_LOST": Fault(
        "No particle could have given an observation, as when all have died out before it.",
        ("Check the forces against the data, or give `Ensemble` more `paths`.",),
    ),
    "UNCONFIRMED": Fault(
        "Simulation does not confirm DME's answer for these variables, and under a JAX "
        "transformation no other method can take over.",
        (
            f"Use `method={PATHS}` for an answer by simulation, or `method=DME()` to take "
            "DME's unchecked.",
        ),
    ),
    "TOO_FEW_PATHS": Fault(
        "The simulation that the default can afford is too noisy either to confirm DME's "
        "answer or to replace it. The usual causes are many variables, and data far from "
        "what the forces predict.",
        (
            f"Use `method=DME()` to take its answer unchecked, or `method={PATHS}` with as "
            "many `paths` as you can afford.",
        ),
    ),
    "EFFECTS_UNRESOLVED": Fault(
        "The integral over the Random values is not accurate. In a likelihood, some group's "
        "data leave its draws far from normal. In a solve, the process has too little noise "
        "of its own to join the laws of neighbouring draws.",
        (
            "Give a rate that must be positive `log=True`, use fewer Random values, or use a "
            "ByGroup. Under a JAX transformation, a plain call may do better.",
        ),
    ),
    "LEVEL_ON_AN_END": Fault(
        "The level is an end of the domain that the variable may touch and leave again, "
        "which paths of several variables cannot show.",
        ("Put the level just inside the domain, such as at one individual.",),
    ),
}
