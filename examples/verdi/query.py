"""List a campaign's crystals by their gap, and then its failures. `kcwedus screen` prints the name of the group.

Usage: verdi run query.py kcwedus/campaigns/NAME [LEAST_GAP_EV]
"""

import sys

from aiida import orm

group, least_gap_ev = orm.load_group(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 0.0


def campaign(**conditions):
    query = orm.QueryBuilder().append(orm.Group, filters={"id": group.pk}, tag="campaign")
    return query.append(orm.WorkChainNode, with_group="campaign", tag="run", **conditions)


results = campaign(project="id").append(
    orm.Dict,
    with_incoming="run",
    edge_filters={"label": "summary"},
    filters={"attributes.gap_ev": {">": least_gap_ev}},
    project=["attributes.formula", "attributes.gap_ev", "attributes.first_peak_ev"],
)
for pk, formula, gap, peak in sorted(results.all(), key=lambda row: row[2]):
    print(f"{pk:>8}  {formula:<10} gap {gap:.3f} eV" + (f", first peak {peak:.3f} eV" if peak else ""))

failures = campaign(filters={"attributes.exit_status": {">": 0}}, project=["id", "label", "attributes.exit_message"])
for pk, label, message in failures.all():
    print(f"{pk:>8}  {label:<10} {message}")
