"""The demo: `python -m pmprofile`."""

from pmprofile._reports.demo import main

if __name__ == "__main__":
    main()
