"""Reproduce the papers' claims. Rewrites the tables and the plot of docs/papers.md.

python benchmarks/papers.py
"""

import papers_imaging
import papers_mihs
import papers_others

if __name__ == "__main__":
    papers_mihs.main()
    papers_imaging.main()
    papers_others.main()
