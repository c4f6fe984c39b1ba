"""``audit --model FILE`` also says what is read from that very file."""

import lightgbm

import jaxcpi


def test_the_file_itself_is_asked_and_scanned(loans, tmp_path):
    frame = loans[["age", "income", "arrears", "accepts"]][:4000].astype({"arrears": "category"})
    frame.loc[frame.arrears == "yes", "accepts"] = "no"  # So that the first tree splits there.
    own = frame[:600]
    model = lightgbm.LGBMClassifier(n_estimators=5, num_leaves=4, verbose=-1, n_jobs=1)
    model.fit(own.drop(columns="accepts"), own.accepts).booster_.save_model(path := tmp_path / "model.txt")
    sizes = {"rows": 600, "shadows": 32, "selection": 16, "victims": 64, "seed": 0, "quick": True}
    result = jaxcpi.audit(frame, label="accepts", secret="arrears=yes", model=path, **sizes)
    (secret,), truth = result.to_dict()["trained"]["secrets"], (own.arrears == "yes").mean()
    assert secret["interval"][0] <= secret["estimate"] <= secret["interval"][1]
    assert secret["stated"]["low"] <= truth <= secret["stated"]["high"] and secret["stated"]["narrow"]
    assert result.verdict == "leaks" and "The file itself gives" in " ".join(str(result).split())
    assert "From the answers of model.txt" in result.to_html()
