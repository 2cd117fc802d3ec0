# The two actors that are not Python. On Debian: apt install g++ make libzmq3-dev libmsgpack-cxx-dev verilator
OUT ?= build
FLAGS = -std=c++17 -O2 -DMSGPACK_NO_BOOST

all: $(OUT)/decoder $(OUT)/demapper

$(OUT)/decoder: decoder.cpp actor.hpp
	mkdir -p $(OUT)
	$(CXX) $(FLAGS) -Wall $< -lzmq -o $@

$(OUT)/demapper: demapper.v demapper.cpp actor.hpp
	mkdir -p $(OUT)
	verilator --cc --exe --build --unroll-count 2 --Mdir $(OUT)/verilated -o ../demapper \
		-CFLAGS "$(FLAGS)" -LDFLAGS -lzmq demapper.v $(CURDIR)/demapper.cpp
