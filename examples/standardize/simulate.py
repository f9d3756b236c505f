"""Write patients.csv: a simulated trial of a blood pressure drug in eight hospitals.

The drug works better in older patients and in those with diabetes, and hospitals differ in both: that is case mix.
It also works better where a nurse follows patients up: that is context.
"""

from pathlib import Path

import numpy as np
import pandas as pd

# Patients, mean age, share with diabetes, nurse follow-up.
HOSPITALS = {
    "Alder": (320, 56, 0.25, False),
    "Birch": (260, 67, 0.50, False),
    "Cedar": (380, 60, 0.30, True),
    "Elm": (240, 69, 0.55, True),
    "Hazel": (300, 54, 0.25, True),
    "Larch": (280, 64, 0.40, False),
    "Maple": (340, 62, 0.35, False),
    "Rowan": (220, 68, 0.50, True),
}

random = np.random.default_rng(6)
tables = []
for hospital, (size, mean_age, diabetic, nurse) in HOSPITALS.items():
    age = random.normal(mean_age, 10, size).round()
    diabetes = random.random(size) < diabetic
    bmi = random.normal(27 + 2 * diabetes, 4).round(1)
    treated = random.random(size) < 0.5
    effect = -8 - 0.4 * (age - 62) - 4 * diabetes - 3.5 * nurse
    change = 0.1 * (age - 62) + 0.2 * (bmi - 27) + treated * effect + random.normal(0, 6, size)
    columns = {
        "hospital": hospital,
        "arm": np.where(treated, "drug", "placebo"),
        "age": age.astype(int),
        "diabetes": np.where(diabetes, "yes", "no"),
        "bmi": bmi,
        "pressure_change": change.round(1),
    }
    tables.append(pd.DataFrame(columns))
pd.concat(tables).to_csv(Path(__file__).with_name("patients.csv"), index=False)
