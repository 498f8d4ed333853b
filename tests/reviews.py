"""Reviews as a report's page saves them, made without a browser."""

import json
import re


def page_data(report, name="data"):
    return json.loads(re.search(f'id="{name}">(.*?)</script>', report.read_text("utf-8"))[1])


def save_review(report, verdicts):
    """`verdicts` are by the changes' ids."""
    data = page_data(report)
    rows = zip(*(data["changes"][name] for name in ("id", "label", "outline")), strict=True)
    judged = [
        {"id": id, "verdict": verdicts[id], "what": data["labels"][label]["what"], "outline": wkt}
        for id, label, wkt in rows
        if id in verdicts
    ]
    path = report.with_name(data["review"]["name"])
    path.write_text(json.dumps(data["review"]["head"] | {"verdicts": judged}))
    return path
