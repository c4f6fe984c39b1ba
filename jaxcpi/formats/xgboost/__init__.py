"""XGBoost's JSON and UBJSON files."""

import re

from jaxcpi.formats.format import Format, Retraining, lazily

_START = re.compile(
    rb'\{(\s*"|L\0{7}.)(learner|Config|Model)|\{\s*"version"\s*:\s*\[[\d,\s]*\]\s*,\s*"learner"', re.DOTALL
)

FORMAT = Format(
    name="xgboost",
    title="XGBoost",
    recognize=lambda head, path: _START.match(head),
    scan=lazily(f"{__name__}.scan", "scan_file"),
    clean=lazily(f"{__name__}.clean", "clean_file"),
    retraining=Retraining(
        read_settings=lazily(f"{__name__}.settings", "read_settings"),
        module="xgboost",
        write=lazily(f"{__name__}.write", "write"),
        file_name="model.json",
        usage='import xgboost\n\nanswers = xgboost.Booster(model_file="model.json").inplace_predict(rows)',
        offset_usage=(
            'import xgboost\n\nmodel = xgboost.Booster(model_file="model.json")\n'
            'scores = model.inplace_predict(rows, predict_type="margin", base_margin=offsets)'
        ),
        library=f"{__name__}.library",
    ),
)
