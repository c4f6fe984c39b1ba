"""What an audit found about a partner who knows or wrote some of the table's rows, as plain records."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class MembershipLeak:
    """Membership inference on the known rows, against models like the shared one."""

    auc: float
    auc_interval: tuple[float, float]
    tpr_at_1pct_fpr: float
    """The share of members that are recognized while 1% of the other rows are wrongly accused."""
    tpr_at_1pct_fpr_interval: tuple[float, float]
    rows: int
    models: int
    training_rows: int
    roc: dict[str, list[float]]
    """``tpr``, with its interval from ``tpr_low`` to ``tpr_high``, at each ``fpr``."""


@dataclass(frozen=True, kw_only=True)
class PartnerAttack:
    """One way to use the rows, cross-validated on the partner's own shadows."""

    attack: str
    rows: int
    """Fewer than were asked for, if the table has no room for more."""
    column: str | None
    """The input that holds the marks, or that sets the subgroup apart."""
    auc: float
    error_points: float


@dataclass(frozen=True, kw_only=True)
class PartnerLeak:
    """The partner's best attack on one secret, scored on victims."""

    verdict: str
    attack: str
    rows: int
    table_rows: int
    victims: int
    confidence: float
    auc: float
    auc_interval: tuple[float, float]
    error_points: float
    blind_error_points: float
    exact_error_points: float | None
    """Under a proof, its error on the same victims if it were told which of its rows each was trained on."""
    outsider_verdict: str
    """The verdict without the partner."""
    tried: tuple[PartnerAttack, ...]


@dataclass(frozen=True, kw_only=True)
class KnownRowsBound:
    """Under a proof: how many known rows halve the error of a blind guess, for a model that gives its rows away."""

    rows: int | None
    """None if no number does."""
    inside: int | None
    """How many of them are in the secret's group."""
