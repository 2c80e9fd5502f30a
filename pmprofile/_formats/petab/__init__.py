"""PEtab problems. Only `entry` can be imported without the optional libraries."""
