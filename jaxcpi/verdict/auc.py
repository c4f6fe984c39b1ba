"""The area under the ROC curve, and each observation's contribution to its variance."""

import numpy as np

from jaxcpi.data.band import Band


def placements(scores: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The share of ``reference`` that lies below each score, with ties counted as half."""
    ordered = np.sort(reference)
    return (np.searchsorted(ordered, scores, "left") + np.searchsorted(ordered, scores, "right")) / (2 * len(ordered))


def auc(scores: np.ndarray, positive: np.ndarray) -> float:
    return float(placements(scores[positive], scores[~positive]).mean())


def sides(band: Band, rates: np.ndarray) -> list[np.ndarray]:
    """For each threshold with models on both sides of it, a mask of the models whose rate lies above it."""
    classes = band.classify(rates)
    return [above for cut in range(1, band.classes) if (above := classes >= cut).any() and not above.all()]


def leak_auc(scores: np.ndarray, rates: np.ndarray, band: Band) -> float:
    """The AUC for "above or below", averaged over the thresholds."""
    return float(np.mean([auc(scores, above) for above in sides(band, rates)]))


def contributions(scores: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """Each observation's term in DeLong's method. To first order, the AUC's sampling error is their sum."""
    area, terms = auc(scores, positive), np.empty(len(scores))
    terms[positive] = (placements(scores[positive], scores[~positive]) - area) / positive.sum()
    terms[~positive] = (1 - placements(scores[~positive], scores[positive]) - area) / (~positive).sum()
    return terms
