"""How close a replica is to its target (section 6 and Appendix C of Karmakar and Basu). Plain NumPy and SciPy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax
from scipy.stats import rankdata

from jaxcpi.attacks.membership import true_class_log_odds
from jaxcpi.attacks.membership_roc import roc_curve


def agreement(first: ArrayLike, second: ArrayLike) -> float:
    """The share of equal labels. Against the true labels, that is accuracy."""
    return float(np.mean(np.asarray(first) == np.asarray(second)))


def kl_divergence(target_logits: ArrayLike, replica_logits: ArrayLike) -> float:
    """KL(target ‖ replica) of the predicted distributions, in nats, averaged over the rows."""
    target, replica = (log_softmax(np.asarray(logits, float), axis=1) for logits in (target_logits, replica_logits))
    return float((np.exp(target) * (target - replica)).sum(1).mean())


def parametric_fidelity(target_kernel: ArrayLike, replica_kernel: ArrayLike) -> float:
    """log ‖w_E/‖w_E‖ − w_T/‖w_T‖‖ for two logistic models' kernels, [inputs, classes]. Lower is closer.

    Adding one vector to every class changes no answer, so each kernel is first centered over the classes.
    Unrelated kernels score log √2 = 0.35.
    """
    kernels = [np.asarray(kernel, float) for kernel in (target_kernel, replica_kernel)]
    target, replica = (kernel - kernel.mean(1, keepdims=True) for kernel in kernels)
    with np.errstate(divide="ignore"):
        return float(np.log(np.linalg.norm(replica / np.linalg.norm(replica) - target / np.linalg.norm(target))))


class Membership(NamedTuple):
    """Membership inference through the replica, beside the same attack on the target itself."""

    accuracy: float
    auc: float
    target_accuracy: float
    target_auc: float
    agreement: float
    """The share of rows on which the two attacks decide alike."""
    agreement_auc: float
    """That share, averaged over all thresholds. Two unrelated attacks score 2/3."""


def membership_inference(
    target_logits: ArrayLike, replica_logits: ArrayLike, labels: ArrayLike, is_member: ArrayLike
) -> Membership:
    """Loss-threshold membership inference (Yeom et al., 2018), with the true number of members as the cut-off.

    Members and non-members must come from the same distribution, or this measures only how their distributions differ.
    """
    truth = np.asarray(is_member, bool)
    target, replica = (rankdata(true_class_log_odds(logits, labels)) for logits in (target_logits, replica_logits))
    by_target, by_replica = (ranks > (~truth).sum() for ranks in (target, replica))
    return Membership(
        accuracy=agreement(by_replica, truth),
        auc=roc_curve(replica, truth).auc,
        target_accuracy=agreement(by_target, truth),
        target_auc=roc_curve(target, truth).auc,
        agreement=agreement(by_target, by_replica),
        # The attacks differ on a row at exactly those thresholds that lie between its two ranks.
        agreement_auc=float(1 - np.abs(target - replica).mean() / len(truth)),
    )
