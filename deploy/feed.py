"""A made-up feed: calls between 600 users, whose three groups become four every five minutes."""

import random
import time

USERS, CALLS_A_SECOND, SHARE_INSIDE, PHASE_SECONDS = 600, 600, 0.9, 300


def call(now):
    groups = 3 + int(now // PHASE_SECONDS) % 2
    caller = random.randrange(USERS)
    inside = random.random() < SHARE_INSIDE
    callee = random.randrange(caller % groups, USERS, groups) if inside else random.randrange(USERS)
    return f"{caller},{callee},1,{now:.3f}"


print("src,dst,weight,time")
while True:
    now = time.time()
    print("\n".join(call(now) for _ in range(CALLS_A_SECOND)), flush=True)
    time.sleep(1 - time.time() % 1)
