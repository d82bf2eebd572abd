"""The experiments of Nguyen and Peters, arXiv 1511.08248."""
