"""One run: it joins a method, a store and an executor, and applies the policy for failed solves."""
