"""The conditions, the alerts and the runbook agree."""

import re
import subprocess

import yaml

from simulator.rig.process import DEPLOY, program
from tracer_service.service.runtime.queries.conditions import Condition

ALERTS = DEPLOY / "prometheus/alerts.yml"
RULES = {rule["alert"]: rule for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]}
# The service cannot report these as conditions. The console shows them in its banner.
OUTAGES = {"TracerDown", "TracerNotConnected"}


def test_each_condition_has_an_alert_and_a_runbook_entry_and_there_are_no_others():
    entries = re.findall(r"^### (Tracer\w+)$", (DEPLOY / "../docs/operating/operations.md").read_text(), re.MULTILINE)
    assert {condition.alert for condition in Condition} | OUTAGES == set(RULES) == set(entries)


def test_the_alerts_with_logic_of_their_own_pass_their_unit_tests():
    subprocess.run([program("promtool"), "test", "rules", "alerts.test.yml"], cwd=ALERTS.parent, check=True)


def test_a_condition_raises_its_alert_once_for_all_replicas_and_no_other_alert(tmp_path):
    def case(alert):
        raised = [f'tracer_condition{{condition="{alert}", event="final", instance="{each}"}}' for each in "ab"]
        series = [*raised, 'up{job="tracer"}', 'tracer_feeds{event="final"}', 'tracer_max_feeds{event="final"}']
        firing = [{"labels": f'{{alertname="{alert}", event="final"}}', "value": 1}]
        query = 'count by (alertname, event) (ALERTS{alertstate="firing"})'
        return {
            "interval": "1m",
            "input_series": [{"series": each, "values": "1+0x5"} for each in series],
            "promql_expr_test": [{"expr": query, "eval_time": "3m", "exp_samples": firing}],
        }

    cases = {"rule_files": [str(ALERTS)], "tests": [case(condition.alert) for condition in Condition]}
    (tmp_path / "cases.yml").write_text(yaml.safe_dump(cases))
    subprocess.run([program("promtool"), "test", "rules", "cases.yml"], cwd=tmp_path, check=True)
