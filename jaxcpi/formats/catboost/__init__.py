"""CatBoost's binary files, and the JSON that it exports."""

import re

from jaxcpi.formats.format import Format, Retraining, lazily

_START = re.compile(rb'CBM1|\{\s*"(ctr_data|features_info|model_info|oblivious_trees|scale_and_bias|trees)"')

FORMAT = Format(
    name="catboost",
    title="CatBoost",
    recognize=lambda head, path: _START.match(head),
    scan=lazily(f"{__name__}.scan", "scan_file"),
    clean=lazily(f"{__name__}.clean", "clean_file"),
    retraining=Retraining(
        read_settings=lazily(f"{__name__}.settings", "read_settings"),
        module="catboost",
        write=lazily(f"{__name__}.write", "write"),
        file_name="model.cbm",
        usage='import catboost\n\nanswers = catboost.CatBoostClassifier().load_model("model.cbm").predict_proba(rows)',
        regression_usage=(
            'import catboost\n\nanswers = catboost.CatBoostRegressor().load_model("model.cbm").predict(rows)'
        ),
        offset_usage='import catboost\n\nscores = catboost.CatBoost().load_model("model.cbm").predict(rows) + offsets',
        library=f"{__name__}.library",
    ),
)
