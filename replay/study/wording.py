"""The study's opening and captions. Each sentence is either true of any prices, or worked out from these."""

from agent.core.times import period_name
from replay.study.compare import TWAP, strategy_of
from replay.study.paper import CRASH_CHANCES, LEARNED, WORST_CASE
from replay.study.run import AS_IT_WAS, Study
from replay.study.theory import HIGH, LOW, RULES
from replay.tables import percent

PAPER = 'Sun et al., "Pareto-Optimal Learning-Augmented Algorithms for Online Conversion Problems"'


def opening(study: Study) -> str:
    job = "spend a sum of cash on a coin" if study.terms.buying else "sell an amount"
    mirrored = " The terms and rules are put for selling. For buying, high and low change places."
    return (
        f"You have to {job} before a deadline, and do not know what the price will do. This study asks how near "
        f"several rules would have come to the best price. It then repeats the experiments of {PAPER}, which is "
        f'called "the paper" here.{mirrored * study.terms.buying}'
    )


def terms_defined(study: Study) -> dict[str, str]:
    return {
        "Horizon": f"The time allowed for one conversion, here one {period_name(study.length_us)}. Whatever is left "
        "at its deadline is converted then.",
        "Bounds, L and U": "The lowest and the highest price that a rule allows for. Its guarantee, the share of the "
        "best price that it is proven to get, holds only between them. Their width θ (theta) is U divided by L.",
        "Prediction, P": "A forecast of the horizon's best price.",
        "Distrust, λ (lambda)": "How far a rule ignores the prediction, from 0, which trusts it fully, to 1, which "
        "ignores it. A lower λ pays when the prediction is right, and lowers the guarantee.",
        "Hindsight": "Knowledge of later prices, which nobody had at the time.",
    }


def rules_described(study: Study) -> dict[str, str]:
    """What each row of the comparison does."""

    def distrust(name: str) -> str:
        value = strategy_of(name, study.terms, study.seed).distrust
        return "Here λ is learned." if value == "learn" else f"Here λ is {value:g}."

    return {
        "guarded": "This project's own rule. It sells what the guarantee of one-way demands, and otherwise follows a "
        f"pace, which by default sells as the price falls from its best and as time runs out. {distrust('guarded')}",
        "one-way": f"The paper's rule for selling in parts. It sells more only at a new high. {distrust('one-way')}",
        "one-way, λ = 1": "The same rule without the prediction, which has the highest guarantee.",
        "one-way, learned λ": "The same rule, with each horizon's λ chosen from the results of earlier ones.",
        "one-max": "The paper's rule for a single trade. It sells everything at the first price that is high enough. "
        f"{distrust('one-max')}",
        TWAP: "The time-weighted average price, which you get by selling evenly over the horizon. The others are "
        "measured against it.",
        "at once": "Everything is sold at the first price.",
        "at the deadline": "Everything is sold at the last price.",
    }


ALGORITHMS_DESCRIBED = (
    'Each rule is run with four ways to choose λ. "Worst-case" ignores the prediction, and "learned" chooses from '
    'earlier horizons. "Best λ each time" and "best fixed λ" choose with hindsight, for each horizon or once for all, '
    "so nobody could have followed them."
)


def captions(study: Study) -> dict[str, str]:
    """What to see in each figure, by the figure's name."""
    box, most = study.experiments.box, CRASH_CHANCES[-1]
    last = {step.rule: step for step in study.experiments.learning}
    behind = " and ".join(f"{last[rule].regret:z.2f} for {rule}" for rule in RULES)
    return {
        "comparison": _comparison(study),
        "figure-1-thresholds": f"The paper's Figure 1 shows when its rules sell, with bounds of {LOW:g} and {HIGH:g}. "
        "In the first panel, one-max waits for the reservation price Φ. See how little a wild prediction can move it, "
        "unlike two naive rules. In the second, one-way sells more once the price reaches φ(w), where w "
        "is the share sold so far. A flat stretch is a large sale at one price.",
        "figure-2-frontiers": "The paper's Figure 2 shows what trust costs. Robustness is the worst ratio with any "
        "prediction, and consistency is the worst with an exact one. Each line runs from λ = 1 at its upper left to "
        "λ = 0 at its lower right, so one improves only as the other worsens, and one-way offers the better choice. "
        "The marks, measured on made-up prices that rise and then crash, lie on the proven lines.",
        "figure-3a-errors": "The paper's Figure 3a shows what a good prediction is worth. Lower is better, and the "
        "prediction gets worse to the right. A box holds the middle half of the horizons. For one-way with a learned "
        f"λ, the median ratio is {box('one-way', LEARNED, 0.0).median:.2f} with an exact prediction and "
        f"{box('one-way', LEARNED).median:.2f} at error level 1. Without any, it is "
        f"{box('one-way', WORST_CASE).median:.2f}.",
        "figure-3b-crashes": "The paper's Figure 3b shows what a crash at the deadline costs, at error level 1. The "
        "more a rule's boxes rise to the right, the more it had left unsold. As the probability goes from 0 to "
        f"{most:g}, the mean ratio of one-way goes from {box('one-way', WORST_CASE).mean:.2f} to "
        f"{box('one-way', WORST_CASE, crash=most).mean:.2f} with λ = 1, and from {box('one-way', LEARNED).mean:.2f} "
        f"to {box('one-way', LEARNED, crash=most).mean:.2f} with a learned λ.",
        "figure-3cd-learning": "The paper's Figures 3c and 3d show whether learning catches up with the best fixed λ. "
        "A horizon's reward is its share of the best price, and regret is the reward missed so far. If learning "
        "works, a rule's two lines in (c) draw together, and its line in (d) levels off. Here the regret ends at "
        f"{behind}. Horizons start 3/7 of a length apart, and each teaches only once it has ended.",
    }


def _comparison(study: Study) -> str:
    rows = [row for row in study.comparison if (row.market, row.period) == (AS_IT_WAS, "all")]
    twap = next(row.figures for row in rows if row.rule == TWAP)
    ahead = "; ".join(row.rule for row in rows if row.against.proceeds.low > 0)
    behind = "; ".join(row.rule for row in rows if row.against.proceeds.high < 0)
    return (
        "Further right is better. In the first panel, see how far each rule's bad horizons lie from its mean, and from "
        f"what was proven. TWAP got {percent(twap.mean_share)} on average, and {percent(twap.worst_share)} at worst. "
        "In the second, a line that crosses 0 shows no clear difference from TWAP. "
        + (f"These were clearly ahead of it: {ahead}. " if ahead else "No rule was clearly ahead of it. ")
        + (f"These were clearly behind it: {behind}." if behind else "No rule was clearly behind it.")
    )
