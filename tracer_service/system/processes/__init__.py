"""Starting, restarting and stopping child processes, for the whole project."""
