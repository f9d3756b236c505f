"""A long group of sites goes by its first member, whatever signs the sites' names hold."""

import fedcausal


def test_a_plus_in_a_name_is_not_counted_as_a_site(tmp_path):
    trial = fedcausal.simulation.many_sites(sites=4, seed=1)
    names = ["St Mary's A+E", "north hospital", "south hospital", "Guy's+King's+St Thomas' hospitals"]
    data = dict(zip(names, trial.data.values(), strict=True))
    study = trial.study | {
        "sites": {name: {} for name in names} | {"region": {"role": "target"}},
        "analyses": {
            "there": {"kind": "transport", "target": "region", "sources": names[:3]},
            "each": {"kind": "center", "methods": ["adjusted"]},
            "pooled": {"kind": "meta", "of": "each"},
        },
    }
    results = fedcausal.run(study, data | {"region": data[names[1]]}, out=tmp_path)
    assert results.ok
    assert "St Mary's A+E + 2 more" in str(results.plot("there", "balance").spec)
    assert names[3] in str(results.plot("pooled").spec)
    assert "A+E, north hospital, south hospital" in (tmp_path / "report.html").read_text()
