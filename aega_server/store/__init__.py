"""Studies that outlive a process: the SQLite store, each study's journal, and its leases."""
