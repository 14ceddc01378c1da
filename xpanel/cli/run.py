"""`xpanel run`."""

from pathlib import Path

import click

from xpanel.errors import counted, listed


@click.command()
@click.argument("job_file", metavar="JOB.toml", type=click.Path(path_type=Path))
@click.option("--check", is_flag=True, help="Only check the file, the store and the models.")
@click.option("--overwrite", is_flag=True, help="Replace results whose model or data have changed.")
def run(job_file: Path, check: bool, overwrite: bool) -> None:
    """Fit the models of a job file, on this machine or on a cluster.

    Run it again to go on where it stopped. The exit status is 2 for a mistake in the job, and 1 if
    a model or the cluster failed.
    """
    # These import Dask, which --help should not wait for.
    from xpanel.engine.clusters.options import ClusterError
    from xpanel.engine.clusters.watch import Stopped, stopping_on_signals
    from xpanel.jobs.file import read_job
    from xpanel.jobs.run import check_job, run_job

    job = read_job(job_file)
    ds, tasks = check_job(job, overwrite)
    if check or not tasks:
        click.echo(f"The job is in order, with {counted(len(tasks), 'model')} left to fit.")
        return
    try:
        with stopping_on_signals():
            failed = run_job(job, ds, tasks, job_file.resolve().parent)
    except ClusterError as error:
        raise click.ClickException(str(error)) from error
    except Stopped as stop:
        click.echo(f"Stopped by {stop}. Run the job again to resume.", err=True)
        raise SystemExit(stop.exit_status) from None
    if failed:
        raise click.ClickException(f"{counted(len(failed), 'model')} failed: {listed(failed)}.")
