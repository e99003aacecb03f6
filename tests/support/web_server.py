"""A web server on a free loopback port, which answers from a thread for as long as its `with` block lasts."""

import threading
from http.server import ThreadingHTTPServer

from simulator.rig.process import HOST


class WebServer(ThreadingHTTPServer):
    daemon_threads, request_queue_size = True, 128

    def __init__(self, handler, root, host=HOST):
        """`handler` serves the files in `root`, and notes what it was asked in `requests`."""
        super().__init__((host, 0), handler)
        self.root, self.url, self.requests = root, f"http://{host}:{self.server_port}", []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
