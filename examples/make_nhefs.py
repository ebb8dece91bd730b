"""Write nhefs.csv and the package's copy from `causaldata`, with readable names and labels."""

import gzip
from pathlib import Path

import pandas as pd
from causaldata import nhefs_complete

LABELS = {
    "qsmk": ["no", "yes"],
    "sex": ["male", "female"],
    "race": ["white", "black or other"],
    "education": [
        None,
        "8th grade or less",
        "high school dropout",
        "high school",
        "college dropout",
        "college or more",
    ],
    "exercise": ["much", "moderate", "little or none"],
    "active": ["very active", "moderately active", "inactive"],
}
NAMES = {
    "seqn": "id",
    "qsmk": "quit",
    "wt82_71": "weight_gain",
    "sex": "sex",
    "race": "race",
    "age": "age",
    "education": "education",
    "smokeintensity": "cigarettes_per_day",
    "smokeyrs": "years_smoked",
    "exercise": "exercise",
    "active": "daily_activity",
    "wt71": "weight_1971",
}


def readable():
    source = nhefs_complete.load_pandas().data
    table = pd.DataFrame({name: source[name].astype(float) for name in NAMES})
    for name, labels in LABELS.items():
        table[name] = [labels[int(code)] for code in table[name]]
    table = table.astype(dict.fromkeys(["seqn", "age", "smokeintensity", "smokeyrs"], int))
    return table.round({"wt82_71": 5, "wt71": 2}).rename(columns=NAMES)


if __name__ == "__main__":
    here, text = Path(__file__).parent, readable().to_csv(index=False, lineterminator="\n").encode()
    (here / "nhefs.csv").write_bytes(text)
    (here.parent / "src/almostexact/data/nhefs.csv.gz").write_bytes(gzip.compress(text, mtime=0))
