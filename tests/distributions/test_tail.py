import threading

from jaxlife.distributions.tail import Tail


def test_two_threads_can_derive_the_same_properties_in_opposite_orders():
    both_inside, found = threading.Barrier(2, timeout=20), {}

    def derive(first, second):
        def nested():
            both_inside.wait()
            return getattr(Tail(**{second: -1.0}), second)

        found[first] = getattr(Tail(**{first: nested}), first)

    orders = ("log_p", "log_cumhazard"), ("log_cumhazard", "log_p")
    threads = [threading.Thread(target=derive, args=order, daemon=True) for order in orders]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(20)
    assert found == {"log_p": -1.0, "log_cumhazard": -1.0}
