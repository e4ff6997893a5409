"""Removes a folder when the run that started this program has ended in any way: python sweeper.py FOLDER

The run holds the other end of the standard input. Until that closes, the folder's time is renewed, which tells other
runs that it is in use.
"""

import os
import shutil
import sys
import threading

RENEW_SECONDS = 60

if __name__ == "__main__":
    folder, run = sys.argv[1], threading.Thread(target=os.read, args=(0, 1), daemon=True)
    try:
        run.start()
        while run.is_alive():
            os.utime(folder)
            run.join(RENEW_SECONDS)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
