# Run by CPack: stages the example configuration as the package's /etc/pushfan/pushfan.yaml.
file(COPY ${CMAKE_CURRENT_LIST_DIR}/../config/pushfan.yaml
     DESTINATION ${CMAKE_INSTALL_PREFIX}/../etc/pushfan
     FILE_PERMISSIONS OWNER_READ OWNER_WRITE GROUP_READ WORLD_READ)
