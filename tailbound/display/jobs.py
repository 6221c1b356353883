"""A server's jobs in a terminal."""

from datetime import datetime

from rich.table import Table

from tailbound.display.layout import Report, Section, number
from tailbound.display.progress import describe
from tailbound.display.terminal import table_of
from tailbound.errors import shorten
from tailbound.jobs import Job


def _local(moment: datetime | None) -> str | None:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}" if moment else None


def job_report(job: Job) -> Report:
    facts = {
        "Job": job.id,
        "Name": job.name,
        "Sweep": job.sweep,
        "Progress": describe(job.progress).strip() if job.state == "running" else None,
        "Status": job.status,
        "Objective": None if job.objective is None else number(job.objective, 7),
        "Created": _local(job.created_at),
        "Started": _local(job.started_at),
        "Ended": _local(job.finished_at),
    }
    known = {name: value for name, value in facts.items() if value}
    return Report(job.state, job.state != "failed", job.error or job.waiting_for or "", known)


def _state(job: Job) -> str:
    return f"running {job.progress.fraction:.0%}" if job.state == "running" else job.state


def job_table(jobs: list[Job]) -> Table:
    rows = [
        (
            job.id,
            shorten(job.name or "", 30),
            job.status or _state(job),
            job.objective,
            _local(job.created_at),
        )
        for job in jobs
    ]
    table = table_of(Section("Jobs", ["job", "name", "state", "objective", "created"], rows))
    table.columns[0].no_wrap = True  # ids are copied
    return table
