"""What a study found, as plain records. ``report.json`` holds the same fields."""

from dataclasses import dataclass, field
from typing import Any

from jaxcpi.verdict.partner import KnownRowsBound, MembershipLeak, PartnerLeak


@dataclass(frozen=True, kw_only=True)
class AttackScore:
    """One attack on the victims. An unaware attack keeps the direction that it learned on undefended models."""

    attack: str
    informed: bool
    auc: float
    auc_interval: tuple[float, float]
    accuracy: float
    error_points: float
    """The mean distance of the estimated rate from the true one, in percentage points or a mean's own units."""


@dataclass(frozen=True, kw_only=True)
class Leak(AttackScore):
    """The attack that heads the report."""

    flipped: bool
    """Whether its score is read backward, because the defense made it reliably wrong."""
    victims: int
    confidence: float
    blind_error_points: float
    """The error of the best guess that knows only the band."""
    n_leaked: float
    """How many training rows an attacker would have to see to be this accurate (Suri and Evans, Theorem 4.2)."""
    twin_correlation: float


@dataclass(frozen=True, kw_only=True)
class ToSettle:
    needs: str
    """``models``, or ``rows`` where more victims alone would not do."""
    victims: int
    rows: int | None


@dataclass(frozen=True, kw_only=True)
class LeakingNumber:
    """A stored number that gives the rate away by itself."""

    name: str
    path: str
    explained: float
    """The share of its variance among the victims that the shadows' curve in the rate accounts for."""
    two_sided: bool
    """Whether it leaves two rates to choose from, as a variance does."""


@dataclass(frozen=True, kw_only=True)
class Finding:
    """The verdict on one secret."""

    secret: str
    figure: str
    """In words."""
    asked: dict[str, str | None]
    """The ``secret`` and its group, ``within``, as the flags take them."""
    rate: float
    band: dict[str, Any]
    verdict: str
    slight: bool
    """Whether a leak is certain, and yet below the tolerance."""
    to_settle: ToSettle | None
    leak: Leak
    attacks: tuple[AttackScore, ...]
    estimates: dict[str, list[float]]
    """The true ``rate`` and the attacker's ``estimate`` for some of the victims."""
    where: dict[str, Any] | None = None
    """The input columns and layers that carry the secret."""
    statement: LeakingNumber | None = None
    first_run: Leak | None = None
    """Under a proof, the alarm that made the audit run again on fresh victims."""
    known_rows_bound: KnownRowsBound | None = None
    partner: PartnerLeak | None = None
    """With ``--known-rows`` or ``--poison``. Where the partner does better than an outsider, ``leak`` is its attack."""


@dataclass(frozen=True, kw_only=True)
class Measures:
    """Means over models, on rows that none trained on. A classifier has the first three, a regression the rest."""

    rows: int
    auc: float | None = None
    """None also if those rows have one class."""
    accuracy: float | None = None
    majority_accuracy: float | None = None
    r2: float | None = None
    rmse: float | None = None
    mean_rmse: float | None = None
    """Of always answering the mean."""

    @property
    def utility_score(self) -> float:
        """The one measure that models are compared by."""
        return next((value for value in (self.auc, self.r2, self.accuracy) if value is not None), 0.0)


@dataclass(frozen=True, kw_only=True)
class GroupUtility(Measures):
    group: str


@dataclass(frozen=True, kw_only=True)
class Utility(Measures):
    auc_interval: tuple[float, float] | None
    """For the mean over models, on these rows. It suits comparing defenses, not predicting other rows."""
    groups: tuple[GroupUtility, ...]


@dataclass(frozen=True, kw_only=True)
class Cost:
    """How much worse the protected model does its task than the unprotected one, on some of the held-out rows."""

    group: str
    measure: str
    value: float
    interval: tuple[float, float]
    """A 95% interval for the shared model's cost. It covers the sampling of rows and the variation in training."""


@dataclass(frozen=True, kw_only=True)
class CostEstimate:
    utility: Utility
    unprotected: Utility
    cost: tuple[Cost, ...]
    """On all rows, and then by group."""
    calibration: dict[str, Any]
    unprotected_calibration: dict[str, Any]
    decisions: tuple[dict[str, Any], ...]
    """For each ``cut_off``, the decisions that ``changed``, and ``flagged`` and ``recall`` before and after."""
    reversed_inputs: tuple[dict[str, Any], ...]
    """The inputs whose effect has opposite signs in the two models."""
    effects_compared: bool
    measured_on: str
    """``test`` for the shared model on the owner's test table, or ``twins`` for models like it on held-out rows."""
    repeats: int


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """One defense, audited."""

    defense: str
    defense_settings: dict[str, Any]
    proof: bool
    verdict: str
    secrets: tuple[Finding, ...]
    utility: Utility
    models: dict[str, int]
    """How many ``shadows`` and ``selection`` models each attacker had, and how many ``victims`` there were."""
    skipped_attacks: dict[str, str] = field(default_factory=dict)
    unread: tuple[str, ...] = ()
    """Parts of the release that no attack reads."""
    carried: tuple[str, ...] = ()
    """How the whole table reaches every model alike, where no attack can see it."""
    details: dict[str, Any] = field(default_factory=dict)
    """What the defense reported while it was set up."""
    history: dict[str, Any] = field(default_factory=dict)
    """What it recorded while hardening, as means over the victims: for an arms race, by round."""
    stopped_early: bool = False
    """Whether a sequential test found a clear leak before the usual number of models was trained."""
    proof_check: dict[str, Any] | None = None
    """For a defense with a proof: how many ``tables``, ``statistics`` and ``models`` were attacked, and for each of
    the ``secrets``, what the attacks on its selected ``rows`` and on its ``models`` found."""
    membership: MembershipLeak | None = None

    @property
    def headline(self) -> Finding:
        """The secret that fares worst."""
        return max(self.secrets, key=lambda finding: (finding.verdict == self.verdict, finding.leak.auc))

    @property
    def passes(self) -> bool:
        """A proof stands unless the audit contradicts it."""
        return self.verdict != "leaks" if self.proof else self.verdict == "no-leak-found"
