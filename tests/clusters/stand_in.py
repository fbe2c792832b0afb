"""Stand-ins for the commands of batch systems, which print what those systems' manuals show.

Called as `stand_in.py SYSTEM COMMAND ARGUMENT...` in the test's folder. Each job is a file in
queue/. The file site.json says how the site behaves, and `cancelled` records each cancellation.
"""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

ACCEPTED = {
    "pbs": "{number}.head01.example.org",
    "lsf": "Job <{number}> is submitted to default queue <normal>.",
    "sge": 'Your job {number} ("{name}") has been submitted',
    "slurm": "Submitted batch job {number} on cluster {cluster}",
}
HEADER = {
    "pbs": """
head01:
                                                            Req'd  Req'd   Elap
Job ID          Username Queue    Jobname    SessID NDS TSK Memory Time  S Time
--------------- -------- -------- ---------- ------ --- --- ------ ----- - -----""",
    "lsf": "JOBID   USER    STAT  QUEUE      FROM_HOST   EXEC_HOST   JOB_NAME   SUBMIT_TIME",
    "sge": "job-ID  prior   name       user   state submit/start at     queue   slots ja-task-ID\n"
    + "-" * 85,
    "slurm": "",
}
LINE = {
    "pbs": "{number}.head01.ex* me   workq    {name:.9}*    --    1   1    1gb 00:10 {state} --",
    "lsf": "{number}    me      {state}  normal     login1      -           {name} Mar  3 10:14",
    "sge": "   {number} 0.55500 {name:.10} me     {state}    03/03/2026 10:14:02             1",
    "slurm": "{number}|{state}|Priority|{script}",
}
WAITING = {"pbs": "Q", "lsf": "PEND", "sge": "qw", "slurm": "PD"}

system, command, *arguments = sys.argv[1:]
site = json.loads(Path("site.json").read_text())
jobs = {path: json.loads(path.read_text()) for path in sorted(Path("queue").iterdir())}
named = re.search(r"(?:--clusters=|@)(\w+)", " ".join(arguments))
cluster = named[1] if named else ""


def submit():
    if "refusal" in site:
        sys.exit(site["refusal"])
    script = Path(arguments[-1]).read_text() if arguments else sys.stdin.read()
    name = re.search(r"(?m)^#\S+ -[NJ] (\S+)", script)
    job = {
        "number": 4711 + len(jobs),
        "name": site.get("name", name and name[1]),
        "script": "".join(arguments),
        "state": site.get("state", WAITING[system]),
        "cluster": site.get("cluster", ""),
    }
    if site.get("run"):
        with Path("job.log").open("a") as log:
            options = {"stdout": log, "stderr": log, "start_new_session": True}
            job["pid"] = subprocess.Popen(["bash", "-c", script], **options).pid
    Path(f"queue/{job['number']}").write_text(json.dumps(job))
    print(site.get("reply", "{reply}").format(reply=ACCEPTED[system].format(**job), **job))


def show():
    if site.get("down"):
        sys.exit("cannot connect to the server")
    if "-j" in arguments:
        print(f"job_number:                 {arguments[-1]}")
        print("error reason    1:          03/03/2026 10:14:05 [1000:77]: can't chdir to /data")
        return
    shown = [job for job in jobs.values() if job["state"] and job["cluster"] == cluster]
    if shown:
        print(HEADER[system], *(LINE[system].format(**job) for job in shown), sep="\n")
    elif system == "lsf":
        sys.exit("No unfinished job found")


def cancel():
    ids = [word for word in arguments if not word.startswith("-")]
    with Path("cancelled").open("a") as record:
        print(*ids, file=record)
    numbers = [re.match(r"\d+", id)[0] for id in ids]
    for path, job in jobs.items():
        if path.name in numbers and job["cluster"] == cluster and job["state"]:
            path.write_text(json.dumps(job | {"state": site.get("state once cancelled")}))
            if "pid" in job:
                os.killpg(job["pid"], signal.SIGKILL)


if command in ("qsub", "bsub", "sbatch"):
    submit()
elif command in ("qstat", "bjobs", "squeue"):
    show()
else:
    cancel()
