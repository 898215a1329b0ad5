"""The local cluster that the demo runs on."""

import logging

from distributed import WorkerPlugin

from mihs_dask.data.runtime.loopback import local_client


def test_workers_report_errors_until_the_cluster_closes(capfd):
    class Complaining(WorkerPlugin):
        def setup(self, worker):
            logging.getLogger("distributed.worker").error("while working")

        def teardown(self, worker):
            logging.getLogger("distributed.worker").error("while closing")

    with local_client(1, log_level=logging.ERROR) as client:
        client.register_plugin(Complaining())
    shown = capfd.readouterr().err
    assert "while working" in shown
    assert "while closing" not in shown
