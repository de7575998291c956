<transform version="1.0" xmlns="http://www.w3.org/1999/XSL/Transform" xmlns:p="urn:places">
  <template match="/">
    <element name="p:kinds"><value-of select="count(//p:kind)"/></element>
  </template>
</transform>
