"""LightGBM's text files."""

import re

from jaxcpi.formats.format import Format, Retraining, lazily

_START = re.compile(rb"tree\r?\n")

FORMAT = Format(
    name="lightgbm",
    title="LightGBM",
    recognize=lambda head, path: _START.match(head),
    scan=lazily(f"{__name__}.scan", "scan_file"),
    clean=lazily(f"{__name__}.clean", "clean_file"),
    retraining=Retraining(
        read_settings=lazily(f"{__name__}.settings", "read_settings"),
        module="lightgbm",
        write=lazily(f"{__name__}.write", "write"),
        file_name="model.txt",
        usage='import lightgbm\n\nanswers = lightgbm.Booster(model_file="model.txt").predict(rows)',
        offset_usage=(
            'import lightgbm\n\nmodel = lightgbm.Booster(model_file="model.txt")\n'
            "scores = model.predict(rows, raw_score=True) + offsets"
        ),
        library=f"{__name__}.library",
    ),
)
