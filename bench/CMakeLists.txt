# Each NAME_bench.c measures one part in isolation.
file(GLOB programs CONFIGURE_DEPENDS *_bench.c)
foreach(source IN LISTS programs)
  get_filename_component(name ${source} NAME_WE)
  add_executable(${name} ${source})
  target_link_libraries(${name} PRIVATE pf_intake)
endforeach()

add_executable(delay_proxy delay_proxy.c)
target_link_libraries(delay_proxy PRIVATE pf_base)
