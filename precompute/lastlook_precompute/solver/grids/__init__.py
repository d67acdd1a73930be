"""The inventories and scores at which V is stored, and the linear solves over them."""
