"""What a model card says about running the model, for each form that it can be stored in."""

_COLUMNS = """\
Each input has the shape [rows, 1] and takes raw values.
In this graph, letter case and outer spaces do not matter. A missing value is NaN or an empty string, and a category
that is not listed is accepted. A percentage such as 5% is given as 0.05.
"""
_FEED = """\
import numpy as np
import onnxruntime
import pandas as pd

rows = pd.read_csv("rows.csv", dtype=str, keep_default_na=False)
session = onnxruntime.InferenceSession("{file}")
feed = {{}}
for column in session.get_inputs():
    values = rows[column.name]
    if column.type == "tensor(float)":
        values = values.str.strip().replace(["", "?", "NA"], "nan").astype(np.float32)
    feed[column.name] = values.to_numpy().reshape(-1, 1)
"""
_RUNTIME = "`model.onnx` needs only ONNX Runtime 1.20 or later."
_RUN_TABLE = f"""\
```python
{_FEED.format(file="model.onnx")}(probabilities,) = session.run(["probabilities"], feed)  # [rows, classes]
```

With jaxcpi, run `jaxcpi predict FOLDER rows.csv --out predictions.csv`.
"""
_LOAD_IMAGES = """\
import numpy as np

inputs = np.load("images.npy").astype(np.float32) / 255
"""
_CALL_PROGRAM = """\

from jax import export

with open("model.jaxexport", "rb") as file:
    probabilities = export.deserialize(bytearray(file.read())).call(inputs)  # [rows, classes]
"""
_PROGRAM = """\
There is no `model.onnx`, because jaxcpi cannot convert this Flax module. `model.jaxexport` holds the network and
its weights as `jax.export` stores them, and needs JAX and flatbuffers, but not the module's code. It is a program, so
load it only if you trust its sender. `weights.safetensors` holds the weights under the module's own names.
"""

ENCODED = f"{_RUNTIME} {_COLUMNS}\n{_RUN_TABLE}"
MLP = f"{ENCODED}It reads `weights.safetensors` and `encoder.json`, which hold the same model.\n"
PIPELINE = f"""\
{_RUNTIME} Each input has the shape [rows, 1] and takes raw values.
The model prepares them as its pipeline did, so spell categories exactly as they are listed.

{_RUN_TABLE}"""
IMAGES = f"""\
{_RUNTIME}

```python
{_LOAD_IMAGES}
import onnxruntime

(probabilities,) = onnxruntime.InferenceSession("model.onnx").run(["probabilities"], {{"images": inputs}})
```

With jaxcpi, run `jaxcpi predict FOLDER images.npz --out predictions.csv`.
"""
PROGRAM = f"""\
{_PROGRAM}
`encoder.onnx` makes the network's inputs, in ONNX Runtime 1.20 or later. {_COLUMNS}
```python
{_FEED.format(file="encoder.onnx")}(inputs,) = session.run(None, feed)
{_CALL_PROGRAM}```
"""
IMAGE_PROGRAM = f"{_PROGRAM}\n```python\n{_LOAD_IMAGES}{_CALL_PROGRAM}```\n"
PICKLE = """\
There is no `model.onnx`, because this estimator could not be converted. `model.joblib` holds it as a Python pickle.
Loading a pickle runs code, so load it only if you trust its sender. It needs {libraries}.
Its columns of probabilities are in the order of its `classes_`.

```python
import joblib
import {reader}

answers = joblib.load("model.joblib").{method}({rows})
```
"""
NATIVE = """
`{file}` is the same model in {title}'s own format. {about}

```python
import numpy as np
import pandas as pd

{inputs}

{code}
```
"""
AS_BEFORE = """\
It takes the inputs of the file that it replaces, and answers in the same terms. Its input names, categories, order of
classes and objective are those of that file, and count as public."""
AS_LISTED = "It takes the columns above in their order."
WITH_OFFSET = (
    " It was trained with an offset, which the file does not hold. Its answers are right only with that offset."
)
INVERSE_LINKS = {"identity": "scores", "log": "np.exp(scores)", "logit": "1 / (1 + np.exp(-scores))"}
HOLDS_ROWS = """\
**This model holds rows of its owner's table, which it needs in order to predict. Whoever has this folder can read
them. Treat it as you would the table itself.**

"""
NO_FILE = "This folder holds no model. Its owner offers it through queries.\n"
