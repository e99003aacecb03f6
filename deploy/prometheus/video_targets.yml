# The --metrics address of each process. List every one, and only those that should be running.
- { targets: ["encoder:9101"], labels: { part: encoder } }
- { targets: ["origin:9102"], labels: { part: origin } }
- { targets: ["watcher:9103"], labels: { part: watcher } }
