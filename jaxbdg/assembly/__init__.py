"""From a junction and the places that are driven to the pytrees of the engine, on the host."""
