"""XGBoost's objectives, by what scan knows about their base score and their Hessians."""

LOGISTIC = ("binary:logistic", "reg:logistic")
RAW_LOGISTIC = "binary:logitraw"
"""The same loss, with a base score that is a margin, and not a probability."""
SOFTMAX = ("multi:softprob", "multi:softmax")
SQUARED = ("reg:squarederror", "reg:linear")
HINGE = "binary:hinge"
POISSON = "count:poisson"
LOGARITHMIC = (POISSON, "reg:gamma", "reg:tweedie")
QUANTILES = ("reg:absoluteerror", "reg:quantileerror")
"""Before XGBoost 3.4, each row has a Hessian of 1 under these, as under a squared error."""
_OTHER_MARGINS = ("reg:pseudohubererror", "reg:squaredlogerror", "reg:expectileerror")
_RANKING = ("rank:pairwise", "rank:ndcg", "rank:map")

NEUTRAL_BASE = {
    **dict.fromkeys(LOGISTIC, 0.5),
    **dict.fromkeys((*LOGARITHMIC, "survival:cox", "survival:aft"), 1.0),
    **dict.fromkeys((*SQUARED, *SOFTMAX, *QUANTILES, *_OTHER_MARGINS, *_RANKING, RAW_LOGISTIC, HINGE), 0.0),
}
"""The base score that adds nothing to the margin."""
