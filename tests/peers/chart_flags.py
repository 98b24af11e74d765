"""Has each binary read the flags that a rendered chart gives it. Usage: chart_flags.py CHART FOLDER"""
import re
import subprocess
import sys

import yaml

with open(sys.argv[1]) as chart:
    deployments = [item for item in yaml.safe_load_all(chart) if item and item["kind"] == "Deployment"]
assert len(deployments) == 6
for deployment in deployments:
    container = deployment["spec"]["template"]["spec"]["containers"][0]
    flags = [re.sub(r"\$\(\w+_IP\)", "127.0.0.1", flag) for flag in container["args"] if "--otlp" not in flag]
    ended = subprocess.run([f"{sys.argv[2]}/{container['command'][0]}", *flags], capture_output=True, timeout=20)
    # Its credentials are the first thing that it misses, once every flag has been read.
    assert b"/credentials/service.pem" in ended.stderr, ended
