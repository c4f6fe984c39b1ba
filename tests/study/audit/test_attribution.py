import jaxcpi


def test_the_secrets_column_carries_the_leak_and_one_of_noise_does_not(loans, tiny):
    where = jaxcpi.audit(loans, **tiny).to_dict()["secrets"][0]["where"]
    carries = {part["name"]: part["carries"] for part in where["columns"]}
    assert carries.keys() == set(loans) - {"accepts"}
    assert carries["minutes_on_calls"] or carries["arrears"]
    assert not carries["region"]
    assert [part["name"] for part in where["layers"]] == ["layer0", "layer1"]
