mod request; mod condition;
